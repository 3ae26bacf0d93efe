//! `syncmux check`.

use std::{io, path::Path, time::SystemTime};

use super::{
    failure::Failure,
    serve::{Serve, ServeError},
    terminal::print,
};
use crate::{
    auth::Authority, config::Config, route, store::JetStream, transport::tls::Keeper, webhook,
};

#[derive(clap::Args)]
pub(super) struct Check {
    #[command(flatten)]
    serve: Serve,
}

impl Check {
    pub(super) fn run(self) -> Result<(), Failure> {
        let file = self.serve.config.clone();
        let config = self.serve.into_config().and_then(|config| vet(&config).map(|()| config));
        let config = config.map_err(|error| located(error, file.as_deref()))?;
        if config.cluster.is_none() && config.data.metadata().is_ok_and(|found| !found.is_dir()) {
            let problem = format!("{:?} is not a directory", config.data);
            return Err(with_line(problem, file.as_deref()));
        }

        let verdict = match file {
            Some(file) => format!("{file:?} is valid"),
            None => "the settings are valid, without a config file".to_owned(),
        };
        let security = if config.tls.cert.is_some() { "with TLS" } else { "without TLS" };
        let place = config.data_place();
        print(format!("{verdict}: {} {security}, data in {place}\n", config.listen))?;
        Ok(())
    }
}

/// Adds the line and the key to an error about a setting that `file` has.
pub(super) fn located(error: ServeError, file: Option<&Path>) -> Failure {
    match error {
        ServeError::Config(..) => error.into(),
        ServeError::Route(route) => {
            let problem = route.to_string();
            at_line(
                file.and_then(|file| {
                    Some((file, Config::blame_route(file, route.index, &problem)?))
                }),
                problem,
            )
        }
        _ => with_line(error.to_string(), file),
    }
}

/// Sets up what `serve` does before it opens the data, with its warnings.
fn vet(config: &Config) -> Result<(), ServeError> {
    let warnings = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    warnings.with_writer(io::stderr).with_target(false).without_time().init();
    Authority::new(config)?;
    webhook::Keys::read(config)?;
    route::Table::new(&config.routes, config)?;
    if let Some(cluster) = &config.cluster {
        JetStream::vet(cluster)?;
    }
    if let Some(files) = config.tls.files()? {
        Keeper::from_files(files, SystemTime::now())?;
    }
    Ok(())
}

fn with_line(problem: String, file: Option<&Path>) -> Failure {
    at_line(file.and_then(|file| Some((file, Config::blame(file, &problem)?))), problem)
}

fn at_line(place: Option<(&Path, (usize, String))>, problem: String) -> Failure {
    match place {
        Some((file, (line, key))) => {
            Failure::new(format!("{file:?}, line {line}, `{key}`: {problem}"))
        }
        None => Failure::new(problem),
    }
}
