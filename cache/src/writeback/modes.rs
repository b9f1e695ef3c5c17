//! The two changes of mode that a write needs, and that a kernel makes or spares by itself.

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::sender::Sender;
use crate::names::Node;
use crate::origin::{Origin, OriginFile, Target};
use crate::resolver::Descriptor;
use crate::types::{Attr, AttrChange, Caller, Credentials, Error, Opening, Result, Stat};

/// Takes from a file the set-id bits that a write by `writer` costs it. An origin that we reach as
/// root, or as one remote user, would not.
pub fn clear_setid(
    origin: &Origin,
    file: &OriginFile,
    attr: &Attr,
    writer: &Credentials,
) -> Result<()> {
    let mode = writer.mode_after_write(attr);
    if mode == attr.mode {
        return Ok(());
    }
    match origin
        .change(Target::File(file), &AttrChange::of_mode(mode), &writer.with(CapabilitySet::FOWNER))
        .map_err(Error::from)
    {
        // A server that holds the writer to their own rights also clears the bits for them.
        Err(error) if error.is_lasting() && file.opener().clears_setid() => Ok(()),
        changed => changed,
    }
}

impl Sender {
    /// Opens a file that its owner wrote to through a handle from before it became read-only, by
    /// having them make it writable for a moment. For anyone else, the origin's `refusal` stands.
    pub(super) fn open_read_only(
        &self,
        node: &Node,
        writer: &Credentials,
        found: &Stat,
        refusal: Error,
    ) -> Result<Descriptor> {
        let may_override =
            node.read().meta.pending.as_ref().is_some_and(|pending| pending.overrides_mode);
        if !(refusal.is(Errno::ACCESS) && may_override && found.attr.mode & 0o200 == 0) {
            return Err(refusal);
        }
        let was_unsent = self.pending.begin_mode_override(node, found, writer)?;
        let (caller, shown) = (&Caller::daemon(), node.read().meta.attr.mode);
        let widen = |target: Target| {
            Ok(self.origin.change(target, &AttrChange::of_mode(found.attr.mode | 0o200), writer)?)
        };
        match self.resolver.at_target(caller, writer, node, widen) {
            Err(error) if error.is_lasting() => {
                if !was_unsent {
                    self.pending.cancel_mode_override(node, shown);
                }
                return Err(refusal);
            }
            widened => widened?,
        }
        let opened = self.resolver.for_writing(caller, node, Opening::Write, writer);
        let narrow = |target: Target| {
            Ok(self.origin.change(target, &AttrChange::of_mode(found.attr.mode), writer)?)
        };
        self.resolver.at_target(caller, writer, node, narrow)?;
        if let Ok(Ok(stat)) = opened.as_ref().map(|opened| opened.file.stamp(false)) {
            self.names.refresh(&mut node.write(), &stat);
        }
        opened
    }
}
