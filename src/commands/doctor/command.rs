//! From the arguments to the set-ups that they name, and the order of the checks.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueHint;
use fcache_cache::{Mode, Options, ServiceOptions, check_journal, printable};
use fcache_mount_helper::{Fstab, FstabLine, Mount, MountTable, OptionList};
use rustix::process::geteuid;

use super::findings::Findings;
use super::probe::probe;
use super::{boot, cache, kernel, origin};
use crate::commands::status::every_mount;
use crate::control::{Connection, Request, Status, is_fcache};
use crate::hazards::{Hazard, Setup};
use crate::output::{counted, rejections};
use crate::registry::{self, Record, Whereabouts};
use crate::unwritten::Unwritten;
use crate::{places, settings, source};

#[derive(clap::Args)]
pub struct Args {
    /// A mount point, mounted or in /etc/fstab; with CACHE, an origin [default: all of them]
    #[arg(value_name = "MNT|ORIGIN", value_hint = ValueHint::DirPath)]
    path: Option<PathBuf>,
    /// The cache folder that is meant for that origin; it need not exist
    #[arg(value_hint = ValueHint::DirPath)]
    cache: Option<PathBuf>,
}

struct Doctor<'a> {
    table: &'a MountTable,
    fstab: &'a Fstab,
    /// The lines for fcache, each with its mount point free of symlinks.
    lines: Vec<(PathBuf, &'a FstabLine)>,
    findings: Findings,
    /// The caches that a section has dealt with.
    seen: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let (table, fstab) = (&MountTable::read()?, &Fstab::read().context("cannot read /etc/fstab")?);
    let is_own = |line: &&FstabLine| ["fcache", "fuse.fcache"].contains(&&*line.filesystem_type);
    let point_of = |typed: &PathBuf| {
        let resolved = table.at(typed).is_none().then(|| probe(typed).ok()).flatten();
        resolved.map_or_else(|| typed.clone(), |folder| folder.path.into())
    };
    let lines =
        fstab.iter().filter(is_own).map(|line| (point_of(&line.mountpoint), line)).collect();
    let mut doctor =
        Doctor { table, fstab, lines, findings: Findings::default(), seen: Vec::new() };
    let points = match (&args.path, &args.cache) {
        (Some(path), None) => vec![doctor.find(path)?],
        (Some(_), Some(_)) => Vec::new(),
        (None, _) => {
            let mounted = every_mount()?.into_iter().map(|mount| mount.mountpoint);
            let mut points: Vec<_> =
                mounted.chain(doctor.lines.iter().map(|(point, _)| point.clone())).collect();
            points.sort();
            points.dedup();
            points
        }
    };
    doctor.findings.section("this machine")?;
    kernel::check(&mut doctor.findings);
    for point in &points {
        doctor.findings.section(printable(point))?;
        doctor.check_mountpoint(point);
    }
    if let Some((origin, cache)) = args.path.as_ref().zip(args.cache.as_ref()) {
        doctor.findings.section(format!(
            "{} with the cache {}",
            printable(origin),
            printable(cache)
        ))?;
        doctor.check_pair(origin, cache)?;
    }
    doctor.findings.section("other caches")?;
    doctor.check_other_caches();
    doctor.findings.conclude()
}

impl<'a> Doctor<'a> {
    fn line_for(&self, point: &Path) -> Option<&'a FstabLine> {
        self.lines.iter().find(|(own, _)| own == point).map(|(_, line)| *line)
    }

    /// The mount point that `path` names or lies in.
    fn find(&self, path: &Path) -> Result<PathBuf> {
        let point_of = |path: &Path| {
            let mount = self.table.containing(path).filter(|mount| is_fcache(mount));
            let planned = || self.line_for(path).map(|_| path.to_owned());
            mount.map(|mount| mount.mountpoint.clone()).or_else(planned)
        };
        let point =
            point_of(&path::absolute(path)?).or_else(|| point_of(probe(path).ok()?.path.as_ref()));
        point.with_context(|| {
            format!(
                "{} is not in an fcache mount, and /etc/fstab has no such line for it; to check a \
                 new set-up, give ORIGIN and CACHE",
                printable(path)
            )
        })
    }

    fn check_mountpoint(&mut self, point: &Path) {
        let line = self.line_for(point);
        let planned = line.and_then(|line| {
            let cure = format!("correct line {} of /etc/fstab", line.number);
            setup_of(line).inspect_err(|error| self.findings.problem(error, cure)).ok()
        });
        let live = match self.table.at(point).filter(|mount| is_fcache(mount)) {
            Some(mount) => self.check_daemon(mount),
            None => {
                let cure = "make that folder";
                match probe(point) {
                    Ok(folder) if folder.exists => self
                        .findings
                        .note("it is not mounted", format!("run 'mount {}'", printable(point))),
                    Ok(_) => self.findings.problem("the mount point does not exist", cure),
                    Err(reason) => self.findings.problem(format!("the mount point {reason}"), cure),
                }
                None
            }
        };
        if let Some(setup) = live.as_ref().or(planned.as_ref()) {
            self.check_setup(setup);
        }
        match (line.zip(planned), live) {
            (Some((line, setup)), _) => {
                boot::check(line, &setup, self.fstab, self.table, &mut self.findings)
            }
            (None, Some(setup)) if line.is_none() => {
                boot::suggest(&setup, self.fstab, self.table, &mut self.findings)
            }
            _ => {}
        }
    }

    fn check_pair(&mut self, origin: &Path, cache: &Path) -> Result<()> {
        let origin = if source::not_a_folder(origin).is_some() {
            origin.into()
        } else {
            path::absolute(origin)?
        };
        let setup = Setup {
            origin,
            mountpoint: None,
            options: Options { cache: Some(path::absolute(cache)?), ..Options::default() },
            service: ServiceOptions::default(),
            owner: geteuid().as_raw(),
        };
        self.check_setup(&setup);
        let is_same = |line: &&FstabLine| line.source == setup.origin;
        let planned = self.lines.iter().map(|(_, line)| *line).filter(is_same).find_map(|line| {
            Some((
                line,
                setup_of(line).ok().filter(|own| own.options.cache == setup.options.cache)?,
            ))
        });
        match planned {
            Some((line, setup)) => {
                boot::check(line, &setup, self.fstab, self.table, &mut self.findings)
            }
            None if setup.origin.is_absolute() => {
                boot::suggest(&setup, self.fstab, self.table, &mut self.findings)
            }
            None => {}
        }
        Ok(())
    }

    /// Gives the mount's set-up, if its daemon tells it.
    fn check_daemon(&mut self, mount: &Mount) -> Option<Setup> {
        let (findings, point) = (&mut self.findings, printable(&mount.mountpoint));
        if !Connection::is_permitted(mount) {
            findings.note("another user has mounted it", "run doctor as root to ask its daemon");
            return None;
        }
        let status = Connection::to_mount(mount).and_then(|it| it.call(&Request::Status, drop));
        let cure =
            format!("if it stays so, run 'fcache umount --keep-dirty {point}' and mount again");
        let status: Status = status.inspect_err(|error| findings.problem(error, cure)).ok()?;
        findings.ok(format!(
            "it is mounted with mode={}, by process {}",
            status.text("mode"),
            status.number("pid")
        ));
        if status.text("origin_state") != "online" {
            findings.problem(
                "the daemon cannot reach the origin",
                "mend the server, or mount the origin again at the same path",
            );
        }
        if status.text("cache_state") != "ok" {
            findings.problem("the cache's disk has failed", "mend the disk, and mount again");
        }
        if let stuck @ 1.. = status.number("stuck_files") {
            let cure = format!("'fcache status {point}' gives the reasons");
            findings.problem(format!("{} cannot be written back", counted(stuck, "file")), cure);
        }
        if let rejected @ 1.. = status.number("rejected") {
            findings.problem(
                format!("the cache holds {}", rejections(rejected)),
                format!("see 'fcache rejected {point}'"),
            );
        }
        Some(Setup::of_mount(mount, &status))
    }

    fn check_setup(&mut self, setup: &Setup) {
        let (table, findings) = (self.table, &mut self.findings);
        kernel::check_options(setup, findings);
        let covers = |mount: &Mount| is_fcache(mount) && mount.source == setup.origin;
        let is_covered = table.at(&setup.origin).is_some_and(covers);
        let origin = (!is_covered).then(|| origin::check(setup, table, findings)).flatten();
        if !setup
            .folders()
            .all(|folder| cache::check_folder(folder, setup, origin.as_ref(), table, findings))
        {
            return;
        }
        // These answer, and a mount would go by their paths without symlinks.
        let mut setup = setup.clone();
        for folder in [&mut setup.options.cache, &mut setup.options.meta].into_iter().flatten() {
            *folder = places::resolve_absent(folder).unwrap_or_else(|_| folder.clone());
        }
        if let Some(origin) = &origin {
            setup.origin = origin.path.clone().into();
        }
        let hazards = setup.hazards();
        hazards.iter().for_each(|hazard| findings.warning(&hazard.problem, &hazard.cure));
        if setup.mountpoint.is_none() {
            // No mode has been chosen yet.
            let options = Options { mode: Mode::Writeback, ..setup.options.clone() };
            let more = Setup { options, ..setup.clone() }.hazards();
            for Hazard { problem, cure } in more.iter().filter(|own| !hazards.contains(own)) {
                findings.warning(format!("under mode=writeback, {problem}"), cure);
            }
        }
        let Some(cache) = &setup.options.cache else { return };
        let is_there = cache::check_label(cache, &setup, origin.as_ref(), findings);
        if is_there || registry::ensure_not_hidden(cache, &setup.origin).is_err() {
            self.check_unwritten(cache);
        }
    }

    fn check_other_caches(&mut self) {
        let is_other = |record: &Record| self.seen.iter().all(|seen| seen != record.cache());
        let mut records: Vec<_> =
            registry::all().filter(|own| !own.is_drained() && is_other(own)).collect();
        records.retain(|record| match probe(record.cache()) {
            Ok(_) if record.whereabouts() == Whereabouts::Retired => false,
            Ok(_) => {
                self.check_unwritten(record.cache());
                true
            }
            Err(reason) => {
                let name = printable(record.cache());
                let fact = format!("the cache {name} may hold unwritten data, and {reason}");
                self.findings.problem(fact, "check its disk");
                true
            }
        });
        if records.is_empty() {
            self.findings.ok("no other cache of this user is known to hold unwritten data");
        }
    }

    fn check_unwritten(&mut self, cache: &Path) {
        self.seen.push(cache.into());
        let (findings, name) = (&mut self.findings, printable(cache));
        if let Some(record) = registry::find(cache)
            && let Whereabouts::Hidden(now) = record.whereabouts()
        {
            let (problem, cure) = record.absence(&now);
            return findings.problem(problem, cure);
        }
        let report = match check_journal(cache) {
            Ok(report) => report,
            Err(error) if error.is_in_use() => {
                return findings.ok(format!("the cache {name} is in use"));
            }
            Err(error) => {
                return findings.problem(error, format!("'fcache check {name}' says more"));
            }
        };
        let left = Unwritten::from(&report);
        if let Some(damage) = report.problems.first() {
            return findings.problem(
                damage,
                format!("run 'fcache rescue {name} DIR', then 'fcache check --repair {name}'"),
            );
        }
        registry::correct(cache, left);
        match left.is_empty() {
            true => findings.ok(format!("nothing in the cache {name} is unwritten")),
            false => findings.problem(
                format!("the cache {name} is not mounted, and holds {left} that the origin lacks"),
                format!("mount it again; if the origin is gone, run 'fcache rescue {name} DIR'"),
            ),
        }
    }
}

fn setup_of(line: &FstabLine) -> Result<Setup> {
    let list = OptionList::parse(std::slice::from_ref(&line.options))?;
    let (mut options, mut service) = (Options::default(), ServiceOptions::default());
    for (key, value) in &list.own {
        service.set(&mut options, key, value.as_deref())?;
    }
    options.read_only = list.flags_over(Default::default()).is_read_only();
    service.validate(&options)?;
    let (origin, point) = (&line.source, &line.mountpoint);
    ensure!(
        origin == point || !(origin.starts_with(point) || point.starts_with(origin)),
        "the origin and the mount point lie in one another; they must be apart"
    );
    for (role, file) in [("rules file", &service.rules), ("log", &options.log)] {
        let Some((file, folder)) = file.as_ref().and_then(|file| Some((file, file.parent()?)))
        else {
            continue;
        };
        let is_there = probe(folder).is_ok_and(|folder| folder.exists);
        ensure!(is_there, "the folder of the {role} {} cannot be reached", printable(file));
    }
    let rules = settings::read_rules(service.rules.as_deref(), point)?;
    rules.validate(&options)?;
    if options.cache.is_none() {
        ensure!(!rules.may_write_back(&options), settings::WRITEBACK_NEEDS_A_NAMED_CACHE);
        options.cache = Some(places::default_cache(&line.source)?);
    }
    Ok(Setup {
        origin: origin.clone(),
        mountpoint: Some(point.clone()),
        options,
        service,
        owner: 0,
    })
}
