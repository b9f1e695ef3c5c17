//! Crashes while a cache of format 1 is converted.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use fastrand::Rng;

use super::for_each_seed;
use super::rig::{NEVER, Rig, wait_until};
use crate::maintenance::check;
use crate::options::{Amount, Mode, Options};

const FIXTURE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1-small.tar.gz");
/// Those of `scripts/make-fixture`: a large file, and the small ones.
const PINNED_BYTES: u64 = 151_552 + SMALL_FILES * 1010;
const SMALL_FILES: u64 = 300;

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

fn unpacked_files(rig: &Rig) -> u64 {
    let groups = fs::read_dir(rig.layout().data_folder()).unwrap().flatten();
    let groups = groups.filter(|group| group.file_name() != "segments");
    groups.flat_map(|group| fs::read_dir(group.path())).flatten().count() as u64
}

fn convert(rig: &Rig) {
    wait_until("the small files are packed", || {
        rig.engine().journal().request_checkpoint();
        rig.disk.is_killed() || unpacked_files(rig) < 10
    });
}

#[test]
fn crash_at_any_point_of_a_conversion_loses_nothing() {
    for_each_seed(12, |seed| {
        let mut rig = Rig::new(Options {
            mode: Mode::Writeback,
            exclusive: true,
            origin_moved: true,
            size: Some(Amount::Bytes(64 << 20)),
            journal_size: Some(8 << 20),
            writeback_delay: NEVER,
            ttl: Duration::MAX,
            ..Options::default()
        });
        let folder = rig.folder.path().to_owned();
        run(Command::new("tar")
            .args(["--xattrs", "--strip-components=1", "-xf", FIXTURE, "meta"])
            .current_dir(&folder));

        // The first calls are those of the mount, and the last those of the index.
        let mut rng = Rng::with_seed(seed);
        rig.disk.kill_after(rng.u64([0..60, 600..660, 0..1000][seed as usize % 3].clone()));
        if rig.start().is_ok() {
            convert(&rig);
        }
        rig.crash((seed % 2 == 1).then_some(seed));

        rig.start().unwrap();
        convert(&rig);
        wait_until("all pins are counted", || rig.count("pinned_bytes") == PINNED_BYTES);
        let pins = rig.engine().pins(Path::new("")).unwrap();
        assert_eq!(pins.iter().map(|pin| pin.cached_bytes.min(1)).sum::<u64>(), SMALL_FILES + 1);
        let store = rig.engine().journal().store();
        let groups = store.data.groups().unwrap().into_iter();
        let packed = groups.flat_map(|group| store.data.segments().files(group).unwrap());
        let sound = packed.filter(|id| store.data.segments().read(*id).unwrap().is_some());
        assert_eq!(sound.count() as u64, SMALL_FILES);
        rig.drain().unwrap();
        assert_eq!(rig.count("conflicts"), 0);
        rig.stop().unwrap();
        run(Command::new("diff").args(["-r", "shown", "origin"]).current_dir(&folder));
        assert_eq!(check(Path::new(&rig.layout().cache), false).unwrap().problems, [""; 0]);
    });
}
