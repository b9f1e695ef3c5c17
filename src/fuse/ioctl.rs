//! The two heat ioctls. Their numbers and layout are fixed, and given in docs/xattrs.md.

use fcache_cache::{FileHeat, Heat};
use fuser::{Errno, FileHandle};
use rustix::ioctl::opcode;

use super::failure::Result;
use super::mirror::Mirror;

const GROUP: u8 = 0xFC;
const MOST_RANGES: usize = 16;
/// A header and the ranges, 32 bytes each.
const HEAT_BYTES: usize = 32 * (1 + MOST_RANGES);

const FCACHE_IOC_GET_HEAT: u32 = opcode::read::<[u8; HEAT_BYTES]>(GROUP, 1) as _;
const FCACHE_IOC_SET_HOT_TRACK: u32 = opcode::write::<u32>(GROUP, 2) as _;

/// Runs `command` for user `uid`, and returns what it copies out.
pub fn run(
    mirror: &Mirror,
    uid: u32,
    file: FileHandle,
    command: u32,
    input: &[u8],
) -> Result<Vec<u8>> {
    // A directory has no handle.
    let node = mirror.files.get(file).map_err(|_| Errno::ENOTTY)?.handle().node();
    match command {
        FCACHE_IOC_GET_HEAT => Ok(encode(&mirror.engine.heat(node), mirror.engine.hot_track(node))),
        FCACHE_IOC_SET_HOT_TRACK if !mirror.may_administer(uid) => Err(Errno::EPERM.into()),
        FCACHE_IOC_SET_HOT_TRACK => match input.try_into().map(u32::from_ne_bytes) {
            Ok(tracked @ (0 | 1)) => {
                mirror.engine.set_hot_track(node, tracked == 1);
                Ok(Vec::new())
            }
            _ => Err(Errno::EINVAL.into()),
        },
        _ => Err(Errno::ENOTTY.into()),
    }
}

fn encode(file: &FileHeat, tracked: bool) -> Vec<u8> {
    let ranges = &file.ranges[..file.ranges.len().min(MOST_RANGES)];
    let mut bytes = Vec::with_capacity(HEAT_BYTES);
    let put_heat = |bytes: &mut Vec<u8>, heat: &Heat| {
        bytes.extend(heat.reads.to_ne_bytes());
        bytes.extend(heat.writes.to_ne_bytes());
        bytes.extend(u32::from(heat.temperature).to_ne_bytes());
    };
    put_heat(&mut bytes, &file.heat);
    bytes.extend([tracked.into(), ranges.len() as u32, 0].map(u32::to_ne_bytes).as_flattened());
    for (offset, heat) in ranges {
        bytes.extend(offset.to_ne_bytes());
        put_heat(&mut bytes, heat);
        bytes.extend([0; 4]);
    }
    bytes.resize(HEAT_BYTES, 0);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    fn numbers_and_layout_are_as_documented() {
        assert_eq!((FCACHE_IOC_GET_HEAT, FCACHE_IOC_SET_HOT_TRACK), (0x8220_FC01, 0x4004_FC02));
        let heat = Heat { reads: 5, writes: 6, temperature: 7 };
        let bytes = encode(&FileHeat { heat, ranges: vec![(9, heat); 20] }, true);
        let words: Vec<u8> = bytes.iter().step_by(4).copied().collect();
        assert_eq!(words[..16], [5, 0, 6, 0, 7, 1, 16, 0, 9, 0, 5, 0, 6, 0, 7, 0]);
        assert_eq!(bytes.len(), 544);
    }
}
