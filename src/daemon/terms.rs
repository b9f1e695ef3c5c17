//! What a mount is: all that its daemon needs to know, and passes to the next.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fcache_cache::{Options, PathRules, ServiceOptions};
use serde::{Deserialize, Serialize};

/// Its paths are absolute and free of symlinks.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "Written", try_from = "Written")]
pub struct Terms {
    pub origin: PathBuf,
    pub mountpoint: PathBuf,
    /// With `cache` and `allow_other` filled in.
    pub options: Options,
    pub service: ServiceOptions,
    /// As they were last read. The file may have changed since.
    pub rules: PathRules,
    pub cache_is_default: bool,
    pub is_in_utab: bool,
}

impl Terms {
    pub fn cache(&self) -> &Path {
        self.options.cache.as_deref().unwrap_or(Path::new(""))
    }

    /// Whether the mount covers its own origin.
    pub fn is_in_place(&self) -> bool {
        self.origin == self.mountpoint
    }
}

/// Options go as users write them, which every later release reads.
#[derive(Serialize, Deserialize)]
struct Written {
    origin: OsString,
    mountpoint: OsString,
    options: Vec<(String, OsString)>,
    /// The file, and its text.
    #[serde(default)]
    rules: Option<(OsString, String)>,
    read_only: bool,
    cache_is_default: bool,
    is_in_utab: bool,
}

impl From<Terms> for Written {
    fn from(
        Terms { origin, mountpoint, options, service, rules, cache_is_default, is_in_utab }: Terms,
    ) -> Self {
        let value = |name| match name {
            // A path need not be text.
            "cache" => options.cache.clone().map(Into::into),
            "meta" => options.meta.clone().map(Into::into),
            "log" => options.log.clone().map(Into::into),
            // It is said for one mount only.
            "origin_moved" => None,
            "rules" => None,
            _ => options
                .get(name)
                .or_else(|| service.get(name))
                .filter(|text| !text.is_empty())
                .map(OsString::from),
        };
        let names = Options::TABLE
            .iter()
            .map(|spec| spec.name)
            .chain(ServiceOptions::TABLE.iter().map(|spec| spec.name));
        Self {
            origin: origin.into(),
            mountpoint: mountpoint.into(),
            options: names.filter_map(|name| Some((name.into(), value(name)?))).collect(),
            rules: rules.source().map(|(file, text)| (file.into(), text.into())),
            read_only: options.read_only,
            cache_is_default,
            is_in_utab,
        }
    }
}

impl TryFrom<Written> for Terms {
    type Error = anyhow::Error;

    fn try_from(written: Written) -> Result<Self> {
        let Written { origin, mountpoint, read_only, cache_is_default, is_in_utab, .. } = written;
        let (mut options, mut service) =
            (Options { read_only, ..Options::default() }, ServiceOptions::default());
        for (key, value) in &written.options {
            service.set(&mut options, key, Some(value))?;
        }
        service.validate(&options)?;
        let parse = |(file, text): (OsString, _)| PathRules::parse(file.as_ref(), text);
        let rules = written.rules.map(parse).transpose()?.unwrap_or_default();
        let (origin, mountpoint) = (origin.into(), mountpoint.into());
        Ok(Self { origin, mountpoint, options, service, rules, cache_is_default, is_in_utab })
    }
}
