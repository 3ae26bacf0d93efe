//! The figures of one workload, and their Markdown and JSON.

use serde_json::{Map, Value, json};

use crate::server::Entrant;

/// What one run found. Each name holds its unit, and the first figure is the main one.
pub(crate) type Figures = Vec<(String, f64)>;

#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) title: String,
    pub(crate) rows: Vec<Row>,
}

#[derive(Clone)]
pub(crate) struct Row {
    pub(crate) entrant: Entrant,
    pub(crate) runs: Vec<Figures>,
    /// One failed run voids the others.
    pub(crate) failure: Option<String>,
    /// How many of the runs a hypervisor has slowed down.
    pub(crate) disturbed: usize,
}

pub(crate) fn figures<const N: usize>(named: [(&str, f64); N]) -> Figures {
    named.map(|(name, figure)| (name.to_owned(), figure)).into()
}

/// Three significant digits, or the whole number.
pub(crate) fn rounded(figure: f64) -> String {
    let decimals = match figure.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{figure:.decimals$}")
}

impl Table {
    pub(crate) fn median(&self, entrant: Entrant, name: &str) -> Option<f64> {
        let sorted = self.rows.iter().find(|row| row.entrant == entrant)?.sorted(name);
        let upper = sorted.get(sorted.len() / 2)?;
        Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
    }

    pub(crate) fn ratio(&self, entrant: Entrant, peer: Entrant, name: &str) -> Option<f64> {
        Some(self.median(entrant, name)? / self.median(peer, name)?)
    }

    /// Medians, with the range of the main figure. A wide table is turned on its side.
    pub(crate) fn markdown(&self, ratios: Option<(Entrant, &[&str])>) -> String {
        let names = self.names();
        let ratios = ratios.filter(|(peer, _)| self.rows.iter().any(|row| row.entrant == *peer));
        let mut lines = vec![vec!["Server".to_owned()]];
        lines.extend(self.rows.iter().map(|row| match row.failure {
            Some(_) => vec![format!("{} **failed**", row.entrant)],
            None => vec![row.entrant.to_string()],
        }));
        let mut add_column = |heading: String, cell: &dyn Fn(&Row) -> Option<String>| {
            let cells = self.rows.iter().map(|row| cell(row).unwrap_or_default());
            let cells = [heading].into_iter().chain(cells);
            lines.iter_mut().zip(cells).for_each(|(line, cell)| line.push(cell));
        };
        for &name in &names {
            add_column(name.into(), &|row| {
                let median = rounded(self.median(row.entrant, name)?);
                Some(match row.sorted(name)[..] {
                    [least, .., most] if name == names[0] => {
                        format!("{median} ({}–{})", rounded(least), rounded(most))
                    }
                    _ => median,
                })
            });
            if let Some((peer, _)) = ratios.filter(|(_, compared)| compared.contains(&name)) {
                let ratio = |row: &Row| self.ratio(row.entrant, peer, name).map(rounded);
                add_column(format!("÷ {peer}"), &ratio);
            }
        }

        if self.rows.len() <= 2 && names.len() > 5 {
            let column = |index: usize| lines.iter().map(|line| line[index].clone()).collect();
            lines = (0..lines[0].len()).map(column).collect();
        }
        let rule = (0..lines[0].len()).map(|index| if index == 0 { "---" } else { "--:" }.into());
        lines.insert(1, rule.collect());

        let mut text = format!("### {}\n", self.title);
        text.extend(lines.iter().map(|cells| format!("\n| {} |", cells.join(" | "))));
        for Row { entrant, runs, failure, disturbed } in &self.rows {
            let run = runs.len() + 1;
            text.extend(failure.iter().map(|why| format!("\n\n{entrant} failed run {run}: {why}")));
            if *disturbed > 0 {
                text += &format!(
                    "\n\n{entrant}: the hypervisor disturbed {disturbed} of {} runs.",
                    runs.len()
                );
            }
        }
        text
    }

    pub(crate) fn json(&self) -> Value {
        let run = |figures: &Figures| -> Map<_, _> {
            figures.iter().map(|(name, figure)| (name.clone(), json!(figure))).collect()
        };
        let row = |row: &Row| {
            let runs: Vec<_> = row.runs.iter().map(run).collect();
            json!({ "server": row.entrant.to_string(), "runs": runs, "failure": row.failure, "disturbed": row.disturbed })
        };
        json!({ "title": self.title, "rows": self.rows.iter().map(row).collect::<Vec<_>>() })
    }

    fn names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for (name, _) in self.rows.iter().flat_map(|row| &row.runs).flatten() {
            if !names.contains(&name.as_str()) {
                names.push(name.as_str());
            }
        }
        names
    }
}

impl Row {
    pub(crate) fn new(entrant: Entrant) -> Self {
        Self { entrant, runs: Vec::new(), failure: None, disturbed: 0 }
    }

    fn sorted(&self, name: &str) -> Vec<f64> {
        let figures = self.runs.iter().flatten().filter(|_| self.failure.is_none());
        let mut found: Vec<_> = figures.filter(|it| it.0 == name).map(|it| it.1).collect();
        found.sort_by(f64::total_cmp);
        found
    }
}
