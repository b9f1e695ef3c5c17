//! Live changes of options, whether they come from `fcache set`, a remount or
//! an xattr. A batch of changes takes effect wholly or not at all.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail, ensure};
use fcache_cache::{Engine, OptionSpec, Options, PathRules, ServiceOptions, printable};
use fcache_mount_helper::Setting;
use parking_lot::Mutex;

use crate::logging;

/// Why `mode=writeback` is refused with a default cache folder.
pub const WRITEBACK_NEEDS_A_NAMED_CACHE: &str = "mode=writeback needs a mount with cache=DIR, \
    naming a folder that exists: a default cache folder may be wiped, unwritten data and all";

/// Held from reading the options to storing them, so that no change is lost.
static CHANGING: Mutex<()> = Mutex::new(());
static CACHE_IS_DEFAULT: AtomicBool = AtomicBool::new(false);
static MOUNTPOINT: OnceLock<PathBuf> = OnceLock::new();
static ON_CHANGE: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// An option, as help and the manual show it.
pub struct Described {
    pub usage: String,
    pub help: &'static str,
    pub default: String,
    pub live: bool,
}

/// Every option, in the order of the manual.
pub fn described() -> impl Iterator<Item = Described> {
    fn describe<T: Default>(spec: &OptionSpec<T>) -> Described {
        Described {
            usage: spec.usage(),
            help: spec.help(),
            default: spec.default_text(),
            live: spec.live,
        }
    }
    Options::TABLE.iter().map(describe).chain(ServiceOptions::TABLE.iter().map(describe))
}

/// The options of a running engine that have a value, as users write them.
pub fn in_force(engine: &Engine) -> Vec<(String, String)> {
    let (options, service) = (engine.options(), engine.service_options());
    let names = Options::TABLE.iter().map(|spec| spec.name);
    let names = names.chain(ServiceOptions::TABLE.iter().map(|spec| spec.name));
    let value =
        |name| options.get(name).or_else(|| service.get(name)).filter(|text| !text.is_empty());
    names.filter_map(|name| Some((name.into(), value(name)?))).collect()
}

/// Has `tell` called after each change.
pub fn on_change(tell: impl Fn() + Send + Sync + 'static) {
    ON_CHANGE.get_or_init(|| Box::new(tell));
}

/// Notes where this daemon mounts, and whether the user has left its cache folder unnamed.
pub fn set_limits(mountpoint: &Path, cache_is_default: bool) {
    MOUNTPOINT.get_or_init(|| mountpoint.into());
    CACHE_IS_DEFAULT.store(cache_is_default, Ordering::Relaxed);
}

/// Applies `changes` to a running engine.
pub fn apply(engine: &Engine, changes: &[(String, Option<OsString>)]) -> Result<()> {
    remount(engine, changes, None)
}

/// Applies `changes`, and a new state of the flag `ro` if there is one.
pub fn remount(engine: &Engine, changes: &[Setting], read_only: Option<bool>) -> Result<()> {
    let _changing = CHANGING.lock();
    let old = engine.options();
    let (new, rules) = changed(engine, changes, read_only)?;
    engine.reconfigure(new.clone(), rules.clone())?;
    match rules.as_ref().map(PathRules::source) {
        Some(Some((file, _))) => tracing::info!("the rules are now those of {}", printable(file)),
        Some(None) => tracing::info!("there are no rules now"),
        None => {}
    }
    logging::set_level(new.log_level);
    ON_CHANGE.get().inspect(|tell| tell());
    for name in Options::TABLE.iter().map(|spec| spec.name) {
        if let Some(value) = new.get(name).filter(|value| old.get(name).as_ref() != Some(value)) {
            tracing::info!("{name} is now {value}");
        }
    }
    Ok(())
}

/// The options that `changes` would give a running engine, and the rules if they set those.
pub fn changed(
    engine: &Engine,
    changes: &[Setting],
    read_only: Option<bool>,
) -> Result<(Options, Option<PathRules>)> {
    let old = &*engine.options();
    let (mut new, mut service) = (old.clone(), engine.service_options());
    for (key, value) in changes {
        service.set(&mut new, key, value.as_deref())?;
    }
    engine.service_options().check_live_change(&service)?;
    new.read_only = read_only.unwrap_or(old.read_only);
    // A remount repeats the paths of fstab, which may lead through symlinks.
    for (given, running) in
        [(&mut new.cache, &old.cache), (&mut new.meta, &old.meta), (&mut new.log, &old.log)]
    {
        if given != running {
            *given = given.take().map(|path| path.canonicalize().unwrap_or(path));
        }
    }
    old.check_live_change(&new)?;
    let sets_rules = changes.iter().any(|(key, _)| is_rules(key));
    let mountpoint = MOUNTPOINT.get().map_or(Path::new(""), PathBuf::as_path);
    let rules = sets_rules.then(|| read_rules(service.rules.as_deref(), mountpoint)).transpose()?;
    let in_force = rules.clone().unwrap_or_else(|| engine.rules());
    in_force.validate(&new)?;
    if in_force.may_write_back(&new) && CACHE_IS_DEFAULT.load(Ordering::Relaxed) {
        bail!(WRITEBACK_NEEDS_A_NAMED_CACHE);
    }
    Ok((new, rules))
}

fn is_rules(key: &str) -> bool {
    let mut service = ServiceOptions::default();
    service.set(&mut Options::default(), key, Some("/".as_ref())).is_ok() && service.rules.is_some()
}

/// Spares the daemon a path that is relative to the command's working directory.
pub fn with_absolute_rules(mut changes: Vec<Setting>) -> Result<Vec<Setting>> {
    let files = changes.iter_mut().filter(|(key, _)| is_rules(key));
    for file in files.filter_map(|(_, file)| file.as_mut()).filter(|file| !file.is_empty()) {
        *file = std::path::absolute(&file)?.into();
    }
    Ok(changes)
}

/// The rules in a file, if there is one, for the mount at `mountpoint`.
pub fn read_rules(file: Option<&Path>, mountpoint: &Path) -> Result<PathRules> {
    let Some(file) = file else { return Ok(PathRules::default()) };
    ensure!(file.is_absolute(), "the rules file {} needs an absolute path", printable(file));
    // The daemon must not wait for its own mount, and the next mount could not read the file.
    let is_inside = |path: &Path| path.starts_with(mountpoint);
    ensure!(
        !is_inside(file) && !file.canonicalize().is_ok_and(|file| is_inside(&file)),
        "the rules file {} is inside the mount point {}; they must be apart",
        printable(file),
        printable(mountpoint),
    );
    Ok(PathRules::read(file)?)
}
