//! The daemon's log: syslog, a file, or standard error in the foreground.
//! One event is one line with no control character in it, and a syslog that is
//! absent or stuck never holds up the daemon.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use fcache_cache::{LogLevel, Options, printable};
use parking_lot::Mutex;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Registry, fmt, reload};

const SYSLOG_SOCKET: &str = "/dev/log";
const FACILITY_DAEMON: u8 = 3 << 3;

static LOG: OnceLock<(reload::Handle<LevelFilter, Registry>, Arc<Sink>)> = OnceLock::new();

enum Sink {
    Terminal,
    Syslog { socket: UnixDatagram, tag: String },
    File { path: PathBuf, file: Mutex<File> },
}

/// Starts the log of the mount at `mountpoint`. Panics go to it too.
pub fn start(options: &Options, mountpoint: &Path) -> Result<()> {
    let sink = Arc::new(match &options.log {
        Some(path) => Sink::File { path: path.clone(), file: Mutex::new(open(path)?) },
        None if options.foreground => Sink::Terminal,
        None => {
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true)?;
            let tag = format!("fcache[{}]: {}", std::process::id(), printable(mountpoint));
            Sink::Syslog { socket, tag }
        }
    });
    let (filter, handle) = reload::Layer::new(filter_for(options.log_level));
    let format = fmt::layer().without_time().with_level(false).with_target(false);
    let subscriber = Registry::default().with(filter).with(format.with_writer(Lines(sink.clone())));
    tracing::subscriber::set_global_default(subscriber)?;
    LOG.get_or_init(|| (handle, sink));
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(())
}

/// Changes which messages are logged.
pub fn set_level(level: LogLevel) {
    if let Some((handle, _)) = LOG.get() {
        // It fails only once the subscriber is gone, and a global one never is.
        let _ = handle.reload(filter_for(level));
    }
}

/// Opens the log file anew, after logrotate has moved it.
pub fn reopen() {
    if let Some(Sink::File { path, file }) = LOG.get().map(|(_, sink)| &**sink) {
        match open(path) {
            Ok(fresh) => *file.lock() = fresh,
            Err(error) => tracing::warn!("{error:#}"),
        }
    }
}

fn open(path: &Path) -> Result<File> {
    // The log names files that other users may not be allowed to list.
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.with_context(|| format!("cannot open the log {}", printable(path)))
}

fn filter_for(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    }
}

impl Sink {
    fn emit(&self, level: Level, message: &str) -> io::Result<()> {
        let stamped = || {
            let mut time = String::new();
            let _ = SystemTime.format_time(&mut fmt::format::Writer::new(&mut time));
            format!("{time} {level:>5} {message}\n")
        };
        // Until the daemon detaches, whoever mounts should see its warnings.
        if level <= Level::WARN && !matches!(self, Sink::Terminal) {
            crate::output::remark(message);
        }
        match self {
            Sink::Terminal => io::stderr().write_all(stamped().as_bytes()),
            Sink::File { file, .. } => file.lock().write_all(stamped().as_bytes()),
            Sink::Syslog { socket, tag } => {
                let severity = match level {
                    Level::ERROR => 3,
                    Level::WARN => 4,
                    Level::INFO => 6,
                    _ => 7,
                };
                let packet = format!("<{}>{tag}: {message}", FACILITY_DAEMON | severity);
                socket.send_to(packet.as_bytes(), SYSLOG_SOCKET).map(drop)
            }
        }
    }
}

struct Lines(Arc<Sink>);

/// Takes one event, which the formatter hands over in a single write.
struct Line<'a> {
    sink: &'a Sink,
    level: Level,
}

impl<'a> MakeWriter<'a> for Lines {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { sink: &self.0, level: Level::INFO }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line { sink: &self.0, level: *event.level() }
    }
}

impl Write for Line<'_> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let message = String::from_utf8_lossy(event).trim_end().replace(char::is_control, " ");
        // There is nowhere left to report that the log cannot be written.
        let _ = self.sink.emit(self.level, &message);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
