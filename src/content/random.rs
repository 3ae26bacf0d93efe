//! Seeded content and edits, for tests.

use super::{Marks, Op, Path, Step, Text, Value};

const PIECES: [&str; 8] = ["a", "bc", " ", "é", "😀", "e\u{301}", "👩\u{200d}💻", "\n"];
const KEYS: [&str; 4] = ["a", "b", "é", ""];
const MARKS: [&str; 3] = ["bold", "link", "comment:1"];

/// SplitMix64.
pub(crate) struct Dice(pub(crate) u64);

impl Dice {
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub(crate) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Any value that a replica may be given, with containers at most `depth` deep.
    pub(crate) fn value(&mut self, depth: usize) -> Value {
        match self.below(if depth == 0 { 5 } else { 11 }) {
            0 => self.pick(&[Value::Null, Value::Bool(true), Value::Bool(false)]),
            1 => Value::Int(self.pick(&[0, -7, 1 << 40, (1 << 53) + 1, i64::MIN, i64::MAX])),
            2 => Value::Float(self.pick(&[0.5, -1e300, 3.0, f64::INFINITY])),
            3 => Value::Bytes(vec![0xff; self.below(3)].into()),
            4 => Value::Text(self.pick(&PIECES).into()).plain(),
            5 | 6 => Value::Text(self.text()),
            7 => Value::List((0..self.below(3)).map(|_| self.value(depth - 1)).collect()),
            8 | 9 => Value::Map(
                (0..self.below(3))
                    .map(|_| (self.pick(&KEYS).into(), self.value(depth - 1)))
                    .collect(),
            ),
            _ => Value::from_json(&serde_json::json!({"k": [self.below(9), "é😀", {"n": null}]}))
                .plain(),
        }
    }

    pub(crate) fn text(&mut self) -> Text {
        let mut text = Text::default();
        for _ in 0..self.below(4) {
            let marks: Marks = (0..self.below(6) / 4).map(|_| self.mark()).collect();
            text.push(self.pick(&PIECES), &marks);
        }
        text
    }

    /// An edit that fits `root`, which is a container, and does not go into a plain value.
    pub(crate) fn edit(&mut self, root: &Value) -> (Path, Op) {
        let (mut path, mut container) = (Path::new(), root);
        loop {
            let children: Vec<_> = match container {
                Value::Map(entries) => {
                    entries.iter().map(|(key, it)| (Step::Key(key.clone()), it)).collect()
                }
                Value::List(items) => (0..).map(Step::Index).zip(items).collect(),
                _ => Vec::new(),
            };
            let inner: Vec<_> =
                children.into_iter().filter(|(_, child)| child.is_container()).collect();
            if inner.is_empty() || self.below(3) == 0 {
                return (path, self.op(container));
            }
            let (step, child) = self.pick(&inner);
            path.push(step);
            container = child;
        }
    }

    fn op(&mut self, container: &Value) -> Op {
        match (container, self.below(6)) {
            (Value::Text(text), choice) => {
                let count = text.to_string().chars().count();
                let start = self.below(count + 1);
                let end = start + self.below((count - start).min(4) + 1);
                let range = text.advance(0, start).unwrap()..text.advance(0, end).unwrap();
                let (name, value) = self.mark();
                match choice {
                    0 | 1 if !range.is_empty() => {
                        Op::Mark(range, name, (self.below(3) > 0).then_some(value))
                    }
                    2 => Op::Splice(range, self.text()),
                    _ => Op::Splice(range.start..range.start, self.text()),
                }
            }
            (Value::List(items), choice) => match (choice, self.below(items.len() + 1)) {
                (0, index) if index < items.len() => Op::Delete(index..index + 1),
                (1, index) if index < items.len() => Op::Set(Step::Index(index), self.value(2)),
                (_, index) => Op::Insert(index, vec![self.value(2)]),
            },
            (_, 0) => Op::Remove(self.pick(&KEYS).into()),
            _ => Op::Set(Step::Key(self.pick(&KEYS).into()), self.value(2)),
        }
    }

    fn mark(&mut self) -> (String, Value) {
        let values =
            [serde_json::json!(true), "url".into(), 2.into(), serde_json::json!({"href": "é"})];
        (self.pick(&MARKS).into(), Value::from_json(&self.pick(&values)).plain())
    }
}
