//! The signals that wait for a process whose request is not answered.
//!
//! The kernel reports only the first, does not say which it is, and reports none for reads of pages
//! or for a process that is already dying. So `/proc` is asked.

use libc::{
    SIGABRT, SIGALRM, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU,
};

/// Those that are sent to end a program or its wait. Others, such as `SIGCHLD` and those of
/// profilers and runtimes, come all the time to programs that expect no `EINTR` from a file.
const ENDING: [i32; 9] =
    [SIGHUP, SIGINT, SIGQUIT, SIGABRT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGXCPU];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalled {
    No,
    /// It will handle the signal, and go on.
    Caught,
    Fatally,
}

/// `None` if the thread cannot be seen.
pub fn of_thread(id: u32) -> Option<Signalled> {
    // Unlike `stat`, this does not wait for an `execve` that is waiting for the mount.
    let status = std::fs::read(format!("/proc/{id}/status")).ok()?;
    parse(&String::from_utf8_lossy(&status))
}

fn parse(status: &str) -> Option<Signalled> {
    let set = |name| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name))?;
        u128::from_str_radix(digits.trim(), 16).ok()
    };
    let (pending, caught) =
        ((set("SigPnd:")? | set("ShdPnd:")?) & !set("SigBlk:")?, set("SigCgt:")?);
    let has = |set: u128, signal: i32| set >> (signal - 1) & 1 == 1;
    let has_ending = |set| ENDING.iter().any(|signal| has(set, *signal));
    Some(if has(pending, SIGKILL) || has_ending(pending & !caught) {
        Signalled::Fatally
    } else if has_ending(pending) {
        Signalled::Caught
    } else {
        Signalled::No
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_signals_that_are_meant_to_end_a_wait_count() {
        let bit = |signal: i32| 1u64 << (signal - 1);
        let judge = |pending, blocked, caught| {
            parse(&format!(
                "SigPnd:\t0\nShdPnd:\t{pending:016x}\nSigBlk:\t{blocked:x}\nSigCgt:\t{caught:x}\n"
            ))
        };
        assert_eq!(judge(bit(SIGINT), 0, 0), Some(Signalled::Fatally));
        assert_eq!(judge(bit(SIGINT), 0, bit(SIGINT)), Some(Signalled::Caught));
        assert_eq!(judge(bit(SIGINT), bit(SIGINT), 0), Some(Signalled::No));
        assert_eq!(
            judge(bit(libc::SIGCHLD) | bit(libc::SIGTSTP), 0, u64::MAX),
            Some(Signalled::No)
        );
    }
}
