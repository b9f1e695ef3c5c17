//! Rules by path for the seeded runs, and what they promise besides a plain directory's behaviour.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fastrand::Rng;

use super::run::Run;
use super::step::{Slot, assert_same_bytes};
use crate::options::{Matched, Mode, PathRules};

/// A few lines over the names that steps use. With `has_ttl`, outside changes may show late.
pub fn draw(rng: &mut Rng, has_ttl: bool) -> PathRules {
    let mut line = || {
        let [one, other] = [(); 2].map(|()| rng.choice(["a", "b", "c", "d", "e", "*"]).unwrap());
        let patterns =
            [one.into(), format!("/{one}"), format!("{one}/"), format!("/{one}/{other}")];
        let pattern = rng.choice(patterns).unwrap();
        let settings = ["nocache", "pin", "mode=writeback", "mode=writeback", "mode=writethrough"];
        let more = ["mode=writearound", "mode=cleaner", "nocache mode=writeback", "ttl=0"];
        let all = settings.into_iter().chain(more).chain(has_ttl.then_some("ttl=forever"));
        let setting = rng.choice(all.collect::<Vec<_>>()).unwrap();
        let negation =
            if ["nocache", "pin"].contains(&setting) && rng.u8(..4) == 0 { "!" } else { "" };
        format!("{negation}{pattern} {setting}\n")
    };
    PathRules::parse(Path::new("rules"), (0..5).map(|_| line()).collect()).unwrap()
}

impl Run {
    /// What the rules say of a path of the model, found without the engine.
    fn matched(&self, path: &Path) -> Matched {
        let steps: Vec<_> = path.ancestors().collect();
        steps.iter().rev().fold(Matched::default(), |above, step| {
            self.rig.rules.at(step, self.model.root.join(step).is_dir(), &above)
        })
    }

    /// The path of an open file that has one name.
    fn only_path(&self, slot: Slot) -> Option<&Path> {
        let meta = self.model.file(slot).metadata().ok().filter(|meta| meta.nlink() == 1)?;
        self.tree.iter().find(|(_, seen)| seen.inode == meta.ino()).map(|(path, _)| &**path)
    }

    /// After an `fsync`, the file has the pin of its present path, and is on the origin unless that
    /// path is in `writeback` mode.
    pub fn check_synced(&self, slot: Slot) -> Option<()> {
        let Some(path) = self.only_path(slot) else { return Some(()) };
        let (matched, node) = (self.matched(path), self.rig.handles[slot].as_ref()?.node());
        let report = self.alive(self.rig.engine().file_report(node))?;
        assert_eq!(report.pinned, matched.is_pinned(), "the pin of {path:?}");
        if matched.mode(self.rig.options.mode) != Mode::Writeback {
            assert_eq!(report.dirty_bytes, 0, "dirty bytes of {path:?}");
            let bytes = std::fs::read(self.rig.origin.join(path)).unwrap();
            assert_same_bytes("the origin's file", &bytes, &self.tree[path].item.bytes);
        }
        Some(())
    }
}
