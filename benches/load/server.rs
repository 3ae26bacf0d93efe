//! The servers under test, each a process of its own on loopback.

use std::{
    env, fmt,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use clap::ValueEnum;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::{
    Options, Result,
    replica::Crdt,
    usage::{self, Cpu},
};

const START_TIME: Duration = Duration::from_secs(30);

/// y-sweet saves a document this long after it was opened. The margin is for the saving to begin.
const Y_SWEET_CHECKPOINT: Duration = Duration::from_millis(10_100);

/// Longer than the gateway and automerge-repo put off a write.
const QUIET_TIME: Duration = Duration::from_millis(250);

/// Timers and pings take less than this in `QUIET_TIME`.
const QUIET_CPU: Duration = Duration::from_millis(3);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Kind {
    Gateway,
    YSweet,
    YWebsocket,
    AutomergeRepo,
    SimpleServer,
    Floor,
}

/// A server, and the protocol in which it is spoken to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entrant {
    pub(crate) kind: Kind,
    /// `None` where a workload speaks several protocols, or one without documents.
    pub(crate) crdt: Option<Crdt>,
}

pub(crate) const GATEWAY: Entrant = Entrant { kind: Kind::Gateway, crdt: None };
pub(crate) const YJS: Entrant = Entrant::new(Kind::Gateway, Crdt::Yjs);
pub(crate) const LORO: Entrant = Entrant::new(Kind::Gateway, Crdt::Loro);
pub(crate) const AUTOMERGE: Entrant = Entrant::new(Kind::Gateway, Crdt::Automerge);
pub(crate) const Y_SWEET: Entrant = Entrant::new(Kind::YSweet, Crdt::Yjs);
pub(crate) const Y_WEBSOCKET: Entrant = Entrant::new(Kind::YWebsocket, Crdt::Yjs);
pub(crate) const AUTOMERGE_REPO: Entrant = Entrant::new(Kind::AutomergeRepo, Crdt::Automerge);
pub(crate) const SIMPLE_SERVER: Entrant = Entrant::new(Kind::SimpleServer, Crdt::Loro);
pub(crate) const FLOOR: Entrant = Entrant::new(Kind::Floor, Crdt::Yjs);

/// All that a client needs to reach a server.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) address: SocketAddr,
    pub(crate) kind: Kind,
    pub(crate) crdt: Crdt,
}

/// A running server. Dropping it kills the process and removes its data.
pub(crate) struct Server {
    pub(crate) place: Place,
    command: Command,
    process: Child,
    folder: TempDir,
}

impl Entrant {
    const fn new(kind: Kind, crdt: Crdt) -> Self {
        Self { kind, crdt: Some(crdt) }
    }
}

impl fmt::Display for Entrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.kind, self.crdt) {
            (Kind::Gateway, Some(crdt)) => return write!(f, "syncmux, {crdt:?}"),
            (Kind::Gateway, None) => "syncmux",
            (Kind::YSweet, _) => "y-sweet",
            (Kind::YWebsocket, _) => "@y/websocket-server",
            (Kind::AutomergeRepo, _) => "automerge-repo",
            (Kind::SimpleServer, _) => "SimpleServer",
            (Kind::Floor, _) => "floor",
        })
    }
}

impl Place {
    pub(crate) fn url(&self, room: &str) -> String {
        let path = match (self.kind, self.crdt) {
            (Kind::YSweet, _) => format!("d/{room}/ws/{room}"),
            (_, Crdt::Yjs) => format!("yjs/{room}"),
            (_, Crdt::Loro) => "loro".into(),
            (_, Crdt::Automerge) => "automerge".into(),
        };
        format!("ws://{}/{path}", self.address)
    }
}

impl Server {
    pub(crate) async fn start(
        options: &Options,
        Entrant { kind, crdt }: Entrant,
        is_bridged: bool,
    ) -> Result<Self> {
        // The system's own folder for temporary files may be in memory.
        fs::create_dir_all(env!("CARGO_TARGET_TMPDIR"))?;
        let folder = TempDir::with_prefix_in("load-", env!("CARGO_TARGET_TMPDIR"))?;
        let mut command = command(options, kind, &folder.path().join("data"))?;
        if is_bridged {
            command.args(["--bridge", "*"]);
        }
        let process = spawn(&mut command, folder.path())?;
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let place = Place { address, kind, crdt: crdt.unwrap_or(Crdt::Yjs) };
        let mut server = Self { place, command, process, folder };
        server.await_port().await?;
        Ok(server)
    }

    /// Stops it as an operator would, and starts it on the same data and a new port.
    pub(crate) async fn restart(&mut self) -> Result {
        self.check()?;
        // The standard library sends only SIGKILL.
        Command::new("sh").arg("-c").arg(format!("kill {}", self.process.id())).status()?;
        while self.process.try_wait()?.is_none() {
            sleep(Duration::from_millis(10)).await;
        }
        self.process = spawn(&mut self.command, self.folder.path())?;
        self.await_port().await
    }

    /// Replaces it with a new process that has no data.
    pub(crate) async fn renew(&mut self) -> Result {
        self.check()?;
        self.process.kill()?;
        self.process.wait()?;
        fs::remove_dir_all(self.data())?;
        self.process = spawn(&mut self.command, self.folder.path())?;
        self.await_port().await
    }

    pub(crate) fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub(crate) fn cpu(&self) -> Result<Cpu> {
        Cpu::read(self.process.id())
    }

    pub(crate) fn resident_kib(&self) -> Result<f64> {
        usage::memory_kib(self.process.id(), "VmRSS")
    }

    pub(crate) fn peak_kib(&self) -> Result<f64> {
        usage::memory_kib(self.process.id(), "VmHWM")
    }

    /// Waits until it has nothing left to do.
    pub(crate) async fn quiet(&self) -> Result {
        loop {
            let cpu = self.cpu()?;
            sleep(QUIET_TIME).await;
            if cpu.elapsed()? < QUIET_CPU {
                return Ok(());
            }
        }
    }

    /// Waits until it has written the edits to rooms that were open at `opened`.
    pub(crate) async fn flushed(&self, opened: Instant) -> Result {
        if self.place.kind == Kind::YSweet {
            sleep(Y_SWEET_CHECKPOINT.saturating_sub(opened.elapsed())).await;
        }
        self.quiet().await
    }

    /// Fails if the process has ended.
    pub(crate) fn check(&mut self) -> Result {
        let Some(status) = self.process.try_wait()? else { return Ok(()) };
        let log = self.log()?;
        let is_error = |line: &&str| line.to_lowercase().contains("error");
        let cause = log.lines().rfind(is_error).or(log.lines().last()).unwrap_or_default();
        Err(format!("the server ended with {status}: {cause:?}").into())
    }

    async fn await_port(&mut self) -> Result {
        let start = Instant::now();
        while start.elapsed() < START_TIME {
            if let Some(port) = self.log()?.split_inclusive('\n').find_map(announced_port) {
                self.place.address.set_port(port);
                // automerge-repo listens before it has read its storage, and ignores who comes then.
                return self.quiet().await;
            }
            self.check()?;
            sleep(Duration::from_millis(10)).await;
        }
        Err("the server did not start to listen".into())
    }

    fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.folder.path().join("log"))?).into())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It may have ended already.
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

fn command(options: &Options, kind: Kind, data: &Path) -> Result<Command> {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/support/upstreams");
    let node = |script: &str| (PathBuf::from("node"), Some(scripts.join(script)), "0");
    let (program, script, arguments) = match kind {
        Kind::Gateway => (options.gateway.clone(), None, "serve --listen 127.0.0.1:0 --data"),
        Kind::YSweet => (options.y_sweet.clone(), None, "serve --host 127.0.0.1 --port 0"),
        Kind::YWebsocket => node("yjs.js"),
        Kind::AutomergeRepo => node("automerge.js"),
        Kind::SimpleServer => node("loro.js"),
        Kind::Floor => (env::current_exe()?, None, "--bench --forward"),
    };
    let mut command = Command::new(program);
    command.args(script).args(arguments.split(' ')).args((kind != Kind::Floor).then_some(data));
    // Every server runs with its default settings, whatever the caller's shell holds.
    for (name, _) in env::vars_os() {
        let settings = ["SYNCMUX_", "Y_SWEET_", "CALLBACK_", "JOIN_TOKEN", "RUST_LOG"];
        if settings.iter().any(|start| name.as_encoded_bytes().starts_with(start.as_bytes())) {
            command.env_remove(name);
        }
    }
    Ok(command)
}

fn spawn(command: &mut Command, folder: &Path) -> Result<Child> {
    let log = File::create(folder.join("log"))?;
    let child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
    Ok(child.map_err(|error| format!("cannot start {:?}: {error}", command.get_program()))?)
}

/// The port in a whole line such as `listening on ws://127.0.0.1:8787`.
fn announced_port(line: &str) -> Option<u16> {
    let line = line.strip_suffix('\n')?.to_lowercase();
    let (_, rest) = line.split_once("listening on")?.1.split_once("127.0.0.1:")?;
    rest.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
}
