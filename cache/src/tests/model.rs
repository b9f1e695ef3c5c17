//! The seeded runs, in each configuration.

use super::run::Run;
use super::{for_each_seed, origins, refusal, revocation, setting};
use crate::options::{JournalMode, Mode, Options};

/// The seeds of a run that ends after one refusal, and so is short.
const SHORT_SEEDS: u64 = 12;

fn run(options: Options, crashes: bool) {
    for_each_seed(4, move |seed| {
        let mut run = Run::new(seed, options.clone(), seed % 3 > 0);
        if seed % 5 > 1 {
            run.draw_rules().unwrap();
        }
        for _ in 0..setting("FCACHE_MODEL_ROUNDS", 500) {
            let doom = if crashes { run.rng.u8(..100) } else { u8::MAX };
            if let 1 | 2 = doom {
                run.rig.disk.kill_after(run.rng.u64(..60));
            }
            if doom == 0 || run.round().is_none() {
                run.crash();
            }
        }
        run.rig.disk.kill_after(u64::MAX);
        if run.rig.disk.is_killed() {
            run.crash();
        }
        run.compare(true).and_then(|()| run.close_all()).and_then(|()| run.drain()).unwrap();
        assert_eq!((run.rig.count("dirty_bytes"), run.rig.count("pending_ops")), (0, 0));
        // After a crash the index may list blocks that had been evicted.
        assert!(run.rig.has_crashed || run.rig.count("crc_errors") == 0);
    });
}

macro_rules! configurations {
    ($($name:ident: $mode:ident, $exclusive:literal, $journal:ident;)*) => {$(
        mod $name {
            use super::*;

            fn options() -> Options {
                let (mode, journal) = (Mode::$mode, JournalMode::$journal);
                Options { mode, exclusive: $exclusive, journal, ..Options::default() }
            }

            #[test]
            fn behaves_like_a_plain_directory() {
                run(options(), false);
            }

            #[test]
            fn keeps_its_promises_through_crashes() {
                run(options(), true);
            }

            #[test]
            fn delivers_or_lists_what_it_accepted() {
                for_each_seed(SHORT_SEEDS, |seed| refusal::run(seed, options()));
            }

            #[test]
            fn keeps_to_what_its_origin_can_do() {
                for_each_seed(SHORT_SEEDS, |seed| origins::run(seed, options()));
            }

            #[test]
            fn gives_nobody_a_right() {
                for_each_seed(SHORT_SEEDS, |seed| revocation::run(seed, options()));
            }
        }
    )*};
}

configurations! {
    writethrough: Writethrough, false, Meta;
    writearound: Writearound, false, Meta;
    writeback: Writeback, false, Meta;
    exclusive: Writeback, true, Meta;
    ordered_writethrough: Writethrough, false, Data;
    ordered_writearound: Writearound, false, Data;
    ordered_writeback: Writeback, false, Data;
    ordered_exclusive: Writeback, true, Data;
}
