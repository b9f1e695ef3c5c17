//! Runs bash scripts in the scratch folder. A script stops at its first failing command.

use std::fs::File;
use std::io::{Read, Seek};
use std::process::{Child, Command};

use rustix::process::Pid;

use super::{Process, wait_until};

/// `fails COMMAND` stands in for `! COMMAND`, which `set -e` ignores.
const PRELUDE: &str = r#"
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
fails() { if "$@"; then echo "succeeded: $*" >&2; return 1; fi; }
"#;

#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

/// A script in the background. With `exec` in front, signals reach the command itself.
pub struct Job {
    child: Child,
    out: File,
    err: File,
}

impl Job {
    pub fn start(script: &str) -> Job {
        println!("$ {}", script.trim().lines().next().unwrap());
        let (out, err) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let child = Command::new("bash")
            .args(["-c", &format!("{PRELUDE}{script}")])
            .stdout(out.try_clone().unwrap())
            .stderr(err.try_clone().unwrap())
            .spawn()
            .unwrap();
        Job { child, out, err }
    }

    pub fn process(&self) -> Process {
        Process(Pid::from_child(&self.child))
    }

    pub fn is_finished(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn finish(mut self) -> Outcome {
        let code = self.child.wait().unwrap().code();
        Outcome { code, out: text_of(self.out), err: text_of(self.err) }
    }

    /// Waits for the script, which must succeed, and returns its output.
    #[track_caller]
    pub fn succeed(self) -> String {
        let Outcome { code, out, err } = self.finish();
        assert!(code == Some(0), "exit code {code:?}\n{out}{err}");
        out.trim_end().to_owned()
    }
}

fn text_of(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

pub fn attempt(script: &str) -> Outcome {
    Job::start(script).finish()
}

/// Runs a script that must succeed, and returns its output.
#[track_caller]
pub fn sh(script: &str) -> String {
    Job::start(script).succeed()
}

/// Runs one command that must fail with a message that holds each of `words`, in any case.
#[track_caller]
pub fn refused(command: &str, words: &[&str]) -> Outcome {
    let outcome = attempt(&format!("trap - ERR; {command}"));
    let said = format!("{}{}", outcome.out, outcome.err).to_lowercase();
    assert!(outcome.code.is_some_and(|code| code != 0), "not refused: {outcome:?}");
    assert!(!said.is_empty() && !said.contains("panicked"), "no proper message: {outcome:?}");
    for word in words {
        assert!(said.contains(&word.to_lowercase()), "`{word}` is not in: {said}");
    }
    outcome
}

/// A command that runs `script` as the user `id`, whose group is `id` too, and who is in `groups`.
pub fn as_user(id: u32, groups: &[u32], script: &str) -> String {
    let groups: String = groups.iter().map(|group| format!(",{group}")).collect();
    let quoted = format!("{PRELUDE}trap - ERR; export FCACHE_STATE_DIR=/run/state/{id}; {script}")
        .replace('\'', r"'\''");
    format!("setpriv --reuid={id} --regid={id} --groups={id}{groups} bash -c '{quoted}'")
}

/// A command that runs a Python program, with the usual modules imported.
pub fn python(program: &str) -> String {
    let margin = program.lines().skip(1).filter(|line| !line.trim().is_empty());
    let margin = margin.map(|line| line.len() - line.trim_start().len()).min().unwrap_or(0);
    let lines: Vec<_> = program
        .lines()
        .map(|line| line.strip_prefix(&" ".repeat(margin)).unwrap_or(line))
        .collect();
    format!("exec python3 -u - <<'PYTHON'\n{PYTHON_PRELUDE}{}\nPYTHON\n", lines.join("\n"))
}

/// `meet(NAME)` makes the file NAME.reached, and waits for NAME.go; see [`Job::meet`].
const PYTHON_PRELUDE: &str = "import ctypes, errno, fcntl, mmap, os, signal, struct, time
home = os.getcwd()
def meet(name):
    open(f'{home}/{name}.reached', 'w').close()
    while not os.path.exists(f'{home}/{name}.go'): time.sleep(0.005)
    os.unlink(f'{home}/{name}.go')
def refusal(call):
    try: call()
    except OSError as error: return error.errno
";

impl Job {
    /// Waits until a Python program calls `meet(name)`, runs `meanwhile`, and lets it go on.
    #[track_caller]
    pub fn meet(&mut self, name: &str, meanwhile: impl FnOnce()) {
        let has_come = || std::fs::exists(format!("{name}.reached")).unwrap();
        wait_until(&format!("the program reaches `{name}`"), || has_come() || self.is_finished());
        assert!(has_come(), "it has ended: {}", text_of(self.err.try_clone().unwrap()));
        meanwhile();
        std::fs::rename(format!("{name}.reached"), format!("{name}.go")).unwrap();
    }
}
