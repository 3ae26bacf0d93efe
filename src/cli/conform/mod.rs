//! `syncmux conform`.

mod decode;
mod listen;
mod output;
mod target;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::{
    failure::{Context, Failure},
    runtime,
    terminal::print,
};
use crate::{
    config::Pattern,
    conform::{self, Choice, Filter, Level, Listed, SUITES, Sender, Suite},
};
use listen::Listening;
use output::{Files, Merge, Progress};
use target::Dialling;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(super) struct Conform {
    #[command(subcommand)]
    tool: Option<Tool>,
    #[arg(required = true, value_parser = suite_parser())]
    protocol: Option<&'static Suite>,
    /// The server, as its own client is given it: ws://, wss://, https:// (WebTransport) or quic://
    #[arg(required_unless_present_any = ["list", "listen"], conflicts_with_all = ["listen", "wait"])]
    url: Option<String>,
    /// Print the cases, and run none
    #[arg(long)]
    list: bool,
    /// Run only this case or topic, such as `fragment/3` or `join`; `*` is any text
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    only: Vec<Pattern>,
    /// Leave out this case or topic
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    skip: Vec<Pattern>,
    /// Run only the cases of this level
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    level: Vec<Level>,
    /// Also send malformed input, which may crash what is under test
    #[arg(long)]
    malformed: bool,
    /// How many cases run at once
    #[arg(long, value_name = "COUNT", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// What to call it in the reports [default: its address]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    dialling: Dialling,
    #[command(flatten)]
    listening: Listening,
    #[command(flatten)]
    files: Files,
}

#[derive(clap::Subcommand)]
enum Tool {
    /// Print the fields of one frame
    Decode(decode::Decode),
    /// Set the JSON reports of several runs side by side
    Report(Merge),
}

impl Conform {
    pub(super) fn run(self) -> Result<(), Failure> {
        let suite = match self.tool {
            Some(Tool::Decode(decode)) => return decode.run(),
            Some(Tool::Report(merge)) => return merge.run(),
            None => self.protocol.expect("it is required without a tool"),
        };
        let filter = Filter { only: self.only, skip: self.skip, levels: self.level };
        let sides: &[_] = match (self.list, self.listening.listen) {
            (true, _) => &[Sender::Server, Sender::Client],
            (false, None) => &[Sender::Server],
            (false, Some(_)) => &[Sender::Client],
        };
        let cases: Vec<_> = sides.iter().flat_map(|side| suite.list(*side, &filter)).collect();
        if cases.is_empty() {
            return Err(Failure::new(
                "no case matches; --list shows them all, and the client-* topics are for --listen",
            ));
        }
        if self.list {
            return list(&cases);
        }

        let count = cases.iter().filter(|it| self.malformed || !it.malformed).count();
        if count == 0 {
            return Err(Failure::new("only cases with malformed input match; pass --malformed"));
        }
        let mut progress = Progress::new(count);
        let show = |finding: &_| progress.show(finding);
        let choice = Choice { filter, sends_malformed: self.malformed };
        let mut report = match self.url {
            Some(url) => {
                let target = self.dialling.target(&url)?;
                let url = target.url.to_string();
                let run = conform::test_server(suite, target, &choice, self.jobs.into(), show);
                runtime()?.block_on(run).context(format_args!("cannot reach {url}"))?
            }
            None => self.listening.run(suite, &choice, self.dialling.timeout, show)?,
        };
        report.name = self.name.unwrap_or(report.name);
        output::conclude(report, &self.files)
    }
}

fn suite_parser() -> impl TypedValueParser<Value = &'static Suite> {
    let find =
        |name: String| SUITES.iter().find(|it| it.name == name).expect("it is a possible value");
    PossibleValuesParser::new(SUITES.iter().map(|suite| suite.name)).map(find)
}

fn list(cases: &[Listed]) -> Result<(), Failure> {
    let width = cases.iter().map(|case| case.id.len()).max().unwrap_or(0);
    let line = |Listed { id, level, requirement, malformed }: &Listed| {
        let note = if *malformed { " (malformed)" } else { "" };
        format!("{id:width$}  {:7}  {requirement}{note}\n", level.name())
    };
    print(cases.iter().map(line).collect::<String>())?;
    Ok(())
}
