//! A NATS server of the test's own.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::Arc,
    time::Duration,
};

use serde_json::Value;
use tempfile::{TempDir, tempdir};

use crate::{config::ClusterConfig, store::JetStream};

/// Only a test that has failed waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

pub(crate) struct Nats {
    server: Child,
    pub(crate) url: String,
    arguments: &'static [&'static str],
    directory: TempDir,
}

impl Nats {
    pub(crate) async fn start() -> Self {
        Self::with(&["--jetstream"]).await
    }

    pub(crate) async fn with(arguments: &'static [&'static str]) -> Self {
        let directory = tempdir().unwrap();
        let server = spawn(directory.path(), arguments);
        let mut nats = Self { server, url: String::new(), arguments, directory };
        nats.url = nats.listening().await;
        nats
    }

    pub(crate) async fn store(&self) -> Arc<JetStream> {
        JetStream::connect(&config(&self.url)).await.unwrap()
    }

    pub(crate) fn kill(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
    }

    /// Starts it again after [`Self::kill`], with its data, on a new port.
    pub(crate) async fn revive(&mut self) {
        self.server = spawn(self.directory.path(), self.arguments);
        self.url = self.listening().await;
    }

    async fn listening(&self) -> String {
        let suffix = format!("_{}.ports", self.server.id());
        let url = || {
            let mut files = fs::read_dir(self.directory.path()).unwrap().flatten();
            let file = files.find(|file| file.file_name().to_string_lossy().ends_with(&suffix))?;
            let ports: Value = serde_json::from_slice(&fs::read(file.path()).ok()?).ok()?;
            Some(ports["nats"][0].as_str()?.to_owned())
        };
        until(|| url().is_some()).await;
        url().unwrap()
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(crate) fn config(url: &str) -> ClusterConfig {
    toml::from_str(&format!("nats = {url:?}")).unwrap()
}

pub(crate) async fn until(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(DEADLINE, wait).await.expect("the condition never held");
}

fn spawn(directory: &Path, arguments: &[&str]) -> Child {
    let installed = || Path::new(env!("CARGO_MANIFEST_DIR")).join(".venv/bin/nats-server");
    let program = env::var_os("NATS_SERVER").map_or_else(installed, PathBuf::from);
    let mut command = Command::new(&program);
    command.args(["--addr", "127.0.0.1", "--port", "-1"]).args(arguments);
    command.arg("--store_dir").arg(directory).arg("--ports_file_dir").arg(directory);
    let spawned = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    spawned.unwrap_or_else(|error| panic!("cannot run {program:?}; set NATS_SERVER: {error}"))
}
