//! `syncmux rooms`.

use serde_json::{Map, Value};

use super::{
    failure::{Context, Failure},
    target::{Intent, Target},
    terminal::{counted, print, printable, printable_json, remark},
};

#[derive(clap::Args)]
pub(super) struct Rooms {
    /// List only the rooms whose names start with this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Print a JSON array, with one room on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Rooms {
    pub(super) fn run(self) -> Result<(), Failure> {
        let gateway = self.target.connect(Intent::Read)?;
        let mut count = 0;
        for page in gateway.pages(&self.prefix) {
            let mut text = String::new();
            for room in page.context("cannot list the rooms")? {
                if self.json {
                    text += if count == 0 { "[\n" } else { ",\n" };
                    text += &printable_json(&room.to_string());
                } else {
                    text += &describe(&room);
                }
                count += 1;
            }
            if !print(text)? {
                return Ok(());
            }
        }
        if self.json {
            print(if count == 0 { "[]\n" } else { "\n]\n" })?;
        } else {
            remark(counted(count, "room"));
        }
        Ok(())
    }
}

/// A line for each protocol: the URL, and what else its client must be told.
pub(super) fn addresses(addresses: &Map<String, Value>) -> String {
    let line = |(protocol, address): (&String, &Value)| {
        let mut line = format!("  {protocol:<10} {}", address["url"].as_str().unwrap_or_default());
        let fields = address.as_object().into_iter().flatten();
        for (field, value) in fields.filter(|(field, _)| *field != "url") {
            line += &format!("  {field} {value}");
        }
        printable(&line) + "\n"
    };
    addresses.iter().map(line).collect()
}

fn describe(room: &Value) -> String {
    let members = room["members"].as_u64().filter(|&count| count > 0);
    let notes = [
        (room["bridged"] == true).then(|| "bridged".to_owned()),
        members.map(|count| counted(count as usize, "member")),
    ];
    let notes: String = notes.iter().flatten().map(|note| format!("  ({note})")).collect();
    let name = printable(room["name"].as_str().unwrap_or_default());
    format!("{name}{notes}\n{}", room["addresses"].as_object().map(addresses).unwrap_or_default())
}
