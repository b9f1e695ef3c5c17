//! Under `respawn` a panic ends the daemon, since a new one has none of what it may have left behind.

use std::time::{Duration, Instant};

/// A panic this soon after a death only fails its request, since a new daemon has not cured it.
const PANIC_MEMORY: Duration = Duration::from_secs(60);
const EXIT_CODE: i32 = 101;

pub fn die_at_panic(follows_a_death: bool) {
    let (report, began) = (std::panic::take_hook(), Instant::now());
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if !follows_a_death || began.elapsed() > PANIC_MEMORY {
            signal_hook::low_level::exit(EXIT_CODE);
        }
    }));
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::{env, panic, thread};

    use super::*;

    #[test]
    fn a_panic_ends_the_process_unless_it_has_just_replaced_a_dead_one() {
        if let Ok(follows_a_death) = env::var("FOLLOWS_A_DEATH") {
            die_at_panic(follows_a_death == "yes");
            assert!(panic::catch_unwind(|| panic!("in a request")).is_err());
            return;
        }
        for (follows_a_death, code) in [("no", EXIT_CODE), ("yes", 0)] {
            let mut child = Command::new(env::current_exe().unwrap());
            child.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
            let output = child.env("FOLLOWS_A_DEATH", follows_a_death).output().unwrap();
            assert_eq!(output.status.code(), Some(code));
            assert!(String::from_utf8_lossy(&output.stderr).contains("in a request"));
        }
    }
}
