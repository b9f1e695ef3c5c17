//! A journal that is full: callers wait or go to the origin, and the cache stays in use.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::io::Errno;

use super::rig::{NEVER, Rig};
use super::step::{Step, pattern};
use crate::journal::Purpose;
use crate::options::{JournalMode, Mode, Options};
use crate::origin::{Call, Verdict};
use crate::types::RenameMode;

const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: 5000, seed: 1 };

fn rig(journal: JournalMode) -> Rig {
    Rig::new(Options {
        mode: Mode::Writeback,
        exclusive: true,
        journal,
        journal_size: Some(256 << 10),
        origin_timeout: Duration::from_millis(300),
        writeback_delay: NEVER,
        ..Options::default()
    })
}

#[test]
fn replacing_rename_that_cannot_be_logged_follows_its_data() {
    let mut rig = rig(JournalMode::Meta);
    fs::write(rig.origin.join("file"), "old").unwrap();
    let (origin, was_whole) = (rig.origin.clone(), Arc::new(AtomicBool::new(false)));
    let own = was_whole.clone();
    rig.script = Arc::new(move |call, _| {
        if call == Call::Rename {
            own.store(fs::read(origin.join("new")).unwrap() == pattern(1, 5000), SeqCst);
        }
        Verdict::Pass
    });
    fs::write(rig.origin.join("new"), "").unwrap();
    rig.start().unwrap();
    rig.take_all(&[Step::Open(0, "new".into()), WRITE, Step::Close(0)]);
    let engine = rig.engine().clone();
    let all_room: Vec<_> =
        std::iter::from_fn(|| engine.journal().reserve(Purpose::NewWork, 64).ok()).collect();
    rig.take(&Step::Rename("new".into(), "file".into(), RenameMode::Replace)).unwrap();
    assert!(was_whole.load(SeqCst) && !all_room.is_empty());
    assert!(fs::read(rig.origin.join("file")).unwrap() == pattern(1, 5000));
}

#[test]
fn journal_that_a_stuck_origin_has_filled_mounts_and_drains() {
    for (journal, crashes) in [
        (JournalMode::Meta, false),
        (JournalMode::Meta, true),
        (JournalMode::Data, false),
        (JournalMode::Data, true),
    ] {
        let (mut rig, is_full) = (rig(journal), Arc::new(AtomicBool::new(true)));
        let own = is_full.clone();
        rig.script = Arc::new(move |call, _| match call {
            Call::Create | Call::Write if own.load(SeqCst) => Verdict::Fail(Errno::NOSPC),
            _ => Verdict::Pass,
        });
        rig.start().unwrap();
        let name = |number: usize| format!("{number:0200}");
        // The origin must have taken one such name before any is deferred.
        rig.take(&Step::MakeDirectory(name(usize::MAX).into())).unwrap();
        let mut accepted = 0;
        while rig.take(&Step::Create(0, name(accepted).into())).is_ok() {
            let is_written = rig.take(&WRITE).and_then(|_| rig.take(&Step::Sync(0))).is_ok();
            rig.take(&Step::Close(0)).unwrap();
            if !is_written {
                break;
            }
            accepted += 1;
        }
        for _ in 0..3 {
            assert_eq!(rig.drain().unwrap_err().errno(), libc::ENOSPC);
        }
        assert!(accepted > 5 && !rig.engine().journal().is_bypassed());
        if crashes {
            rig.crash(Some(1))
        } else {
            rig.stop().unwrap()
        }
        is_full.store(false, SeqCst);
        rig.start().unwrap();
        rig.drain().unwrap();
        assert!(
            (0..accepted)
                .all(|number| fs::read(rig.origin.join(name(number))).unwrap() == pattern(1, 5000))
        );
    }
}
