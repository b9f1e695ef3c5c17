//! The policies by name, as options and commands spell them.

use std::fmt;
use std::str::FromStr;

/// Which policy decides what the cache keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PolicyKind {
    /// The best all-round policy.
    #[default]
    Default,
    Fifo,
    Lru,
    S3Fifo,
    Mq,
    Heat,
}

impl PolicyKind {
    pub const ALL: [Self; 6] =
        [Self::Default, Self::Fifo, Self::Lru, Self::S3Fifo, Self::Mq, Self::Heat];

    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Fifo => "fifo",
            Self::Lru => "lru",
            Self::S3Fifo => "s3fifo",
            Self::Mq => "mq",
            Self::Heat => "heat",
        }
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that is no policy's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no policy {0:?}; choose one of {names}", names = PolicyKind::ALL.map(PolicyKind::name).join(", "))]
pub struct UnknownPolicy(String);

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    /// Takes any letter case, and `s3-fifo` for `s3fifo`.
    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let plain = text.trim().replace(['-', '_'], "");
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(&plain))
            .ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

/// How many hits more than the coldest cached block a block needs to displace it under `mq`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunables {
    pub read_promote_adjustment: u32,
    pub write_promote_adjustment: u32,
}

impl Default for Tunables {
    fn default() -> Self {
        Self { read_promote_adjustment: 4, write_promote_adjustment: 8 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_in_any_case() {
        for kind in PolicyKind::ALL {
            assert_eq!(kind.name().to_uppercase().parse(), Ok(kind));
        }
        assert_eq!("S3-FIFO".parse(), Ok(PolicyKind::S3Fifo));
    }

    #[test]
    fn an_unknown_name_is_answered_with_the_known_ones() {
        let message = "arc".parse::<PolicyKind>().unwrap_err().to_string();
        assert!(message.contains("\"arc\"") && message.contains("s3fifo"), "{message}");
    }
}
