//! An open regular file of the origin.
//!
//! It changes the file as the user who opened it, so that quotas and the clearing of setuid apply.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::{self, Advice, AtFlags, FallocateFlags, Mode, OFlags, SeekFrom};
use rustix::io::{self, Errno, ReadWriteFlags};
use rustix::thread::CapabilitySet;

use super::acting::{as_user, check_access, on_file};
use super::answers::{OriginError, Result, kind_of_open};
use super::attributes::Subject;
use super::faults::Call;
use super::place::Place;
use super::stat::read_stat;
use super::traits::Traits;
use super::volume::Volume;
use crate::sys::{self, proc_path};
use crate::types::{AttrChange, Credentials, Kind, NewTime, Opening, Stat, Time};

/// An open file. Dropping it waits for a silent origin only briefly.
pub struct OriginFile {
    volume: Arc<Volume>,
    /// Taken only on drop.
    file: Option<OwnedFd>,
    /// The same file opened with O_APPEND, where only that makes the server append.
    appender: OnceLock<Option<OwnedFd>>,
    access: OFlags,
    pub(super) path: PathBuf,
    pub(super) opening: Opening,
    opener: Credentials,
    connection: u64,
}

/// A descriptor on its way to being an [`OriginFile`].
pub(super) struct Opened {
    pub file: OwnedFd,
    pub access: OFlags,
    pub opening: Opening,
    pub connection: u64,
}

impl Opened {
    pub fn named(place: &Place, opening: Opening, who: &Credentials) -> Result<Self> {
        let needs_pin = place.is_held || who.is_confined() || !opening.is_users_own();
        if !needs_pin {
            let open = |access| {
                regular(place.open(access | OFlags::NONBLOCK | OFlags::NOCTTY, Mode::empty())?)
            };
            match as_user(who, || open_for(opening, open)) {
                // Someone holds a lease, and a blocking open waits for them to give it up.
                Err(OriginError::Refused(Errno::AGAIN)) => {}
                opened => {
                    return opened.map(|(file, access)| Self {
                        file,
                        access,
                        opening,
                        connection: place.connection,
                    });
                }
            }
        }
        Self::again(regular(place.pin_as(who)?)?.as_fd(), opening, who, place.connection)
    }

    /// Opens a file of which `who` is the owner, whatever its mode.
    pub fn own(place: &Place, opening: Opening, who: &Credentials) -> Result<Self> {
        let file = regular(place.pin_as(who)?)?;
        if as_user(who, || Ok(fs::fstat(&file)?))?.st_uid != who.uid {
            return Err(Errno::ACCESS.into());
        }
        Self::again(file.as_fd(), opening, &who.with(CapabilitySet::DAC_OVERRIDE), place.connection)
    }

    /// Opens the regular file behind a descriptor, with the rights of `who`.
    pub fn again(
        file: BorrowedFd,
        opening: Opening,
        who: &Credentials,
        connection: u64,
    ) -> Result<Self> {
        let reading_for = |needs| {
            on_file(who, file, || check_access(file, needs))?;
            Ok::<_, OriginError>(Cow::Owned(who.with(CapabilitySet::DAC_READ_SEARCH)))
        };
        let who = match opening {
            Opening::ReadToExecute => reading_for(fs::Access::EXEC_OK)?,
            Opening::ReadToWrite => reading_for(fs::Access::WRITE_OK)?,
            _ => Cow::Borrowed(who),
        };
        let (file, access) =
            on_file(&who, file, || open_for(opening, |access| reopen(file, access)))?;
        Ok(Self { file, access, opening, connection })
    }
}

fn regular(file: OwnedFd) -> Result<OwnedFd> {
    match kind_of_open(&file)? {
        Kind::File => Ok(file),
        Kind::Directory => Err(Errno::ISDIR.into()),
        _ => Err(Errno::NXIO.into()),
    }
}

fn open_for(
    opening: Opening,
    open: impl Fn(OFlags) -> Result<OwnedFd>,
) -> Result<(OwnedFd, OFlags)> {
    let open = |access| Ok((open(access)?, access));
    let accesses: &[OFlags] = match opening {
        Opening::Write => &[OFlags::RDWR, OFlags::WRONLY],
        Opening::WriteOnly => &[OFlags::WRONLY],
        Opening::Append => &[OFlags::RDWR, OFlags::WRONLY, OFlags::WRONLY.union(OFlags::APPEND)],
        _ => &[OFlags::RDONLY],
    };
    let mut opened = Err(Errno::ACCESS.into());
    for access in accesses {
        opened = open(*access);
        if !matches!(
            opened,
            Err(OriginError::Refused(Errno::ACCESS | Errno::PERM | Errno::OPNOTSUPP))
        ) {
            break;
        }
    }
    opened
}

impl OriginFile {
    pub(super) fn new(
        volume: &Arc<Volume>,
        opened: Opened,
        path: &Path,
        opener: &Credentials,
    ) -> Self {
        // Our prefetch reads many blocks at once. The kernel's readahead takes that for no pattern
        // it knows, and fetches each block in several round trips.
        let _ = fs::fadvise(&opened.file, 0, None, Advice::Random);
        Self {
            volume: Arc::clone(volume),
            file: Some(opened.file),
            appender: OnceLock::new(),
            access: opened.access,
            path: path.to_owned(),
            opening: opened.opening,
            opener: opener.clone(),
            connection: opened.connection,
        }
    }

    /// Whether it can stand in for a descriptor that `who` opens for this purpose.
    pub fn serves(&self, opening: Opening, who: &Credentials) -> bool {
        let can_read = !self.access.contains(OFlags::WRONLY) && self.opening.is_users_own();
        let can = match opening {
            Opening::Write | Opening::WriteOnly => {
                self.can_write() && !self.access.contains(OFlags::APPEND)
            }
            Opening::Append => self.can_write(),
            _ => can_read || self.opening == opening,
        };
        can && self.opener.opens_like(who)
    }

    pub fn opener(&self) -> &Credentials {
        &self.opener
    }

    /// Opens the same file for someone else, if the origin lets them.
    pub fn reopen(&self, opening: Opening, who: &Credentials) -> Result<Self> {
        let opened =
            self.call(Call::Open, |file, _| Opened::again(file, opening, who, self.connection))?;
        Ok(Self::new(&self.volume, opened, &self.path, who))
    }

    pub(super) fn subject(&self) -> Result<Subject<'_>> {
        Ok(Subject { file: self.descriptor()?, access: Some(self.access) })
    }

    pub fn can_write(&self) -> bool {
        self.access != OFlags::RDONLY
    }

    /// False once its volume has come back or been mounted afresh. It should then be opened again.
    pub fn is_connected(&self) -> bool {
        self.connection == self.volume.root.connection()
    }

    pub fn traits(&self) -> Traits {
        self.volume.traits()
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Keeps a server from dating the file again when it is closed, by setting the mtime that it
    /// has. Its user may lack the right, and a later check then takes the new date for a change.
    pub fn hold_mtime(&self) {
        if let Some(stat) = (!self.traits().local).then(|| self.stamp(false).ok()).flatten() {
            self.try_to_date(stat.attr.mtime);
        }
    }

    /// The same just after a change to its data, which an SMB server may date only later.
    pub fn hold_new_mtime(&self) {
        if self.traits().guesses_dates() {
            self.try_to_date(Time::now())
        } else {
            self.hold_mtime()
        }
    }

    /// Syncs a file whose mtime has been set since it was written. Samba dates a file at each sync
    /// of a handle that has written to it, unless the time was set through that same handle, and
    /// Linux 6.12 takes another for that.
    pub fn sync_keeping_mtime(&self) -> Result<()> {
        let before = self.traits().guesses_dates().then(|| self.stamp(true)).transpose()?;
        self.sync()?;
        before.inspect(|before| self.try_to_date(before.attr.mtime));
        Ok(())
    }

    fn try_to_date(&self, mtime: Time) {
        let change = AttrChange { mtime: Some(NewTime::At(mtime)), ..AttrChange::default() };
        let who = self.opener.with(CapabilitySet::FOWNER);
        let _ = self
            .call(Call::Change, |file, _| on_file(&who, file, || self.subject()?.change(&change)));
    }

    /// Fills `buffer`, or as much of it as lies before the end of the file.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let rest = &mut buffer[done..];
            let read = self.call(Call::Read, |file, most| {
                let len = rest.len().min(most);
                Ok(io::pread(file, &mut rest[..len], offset + done as u64)?)
            })?;
            if read == 0 {
                break;
            }
            done += read;
        }
        Ok(done)
    }

    /// Writes all of `data`. After an error, a first part of it may have been written.
    pub fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        if self.access.contains(OFlags::APPEND) {
            return Err(Errno::PERM.into());
        }
        self.write_all(data, |file, part, done| io::pwrite(file, part, offset + done))
    }

    /// Writes all of `data` at the end of the file as the origin has it.
    pub fn append(&self, data: &[u8]) -> Result<()> {
        self.write_all(data, |file, part, _| {
            if let Some(appender) = self.appender(file) {
                return io::write(appender, part);
            }
            match io::pwritev2(file, &[IoSlice::new(part)], 0, ReadWriteFlags::APPEND) {
                Err(Errno::OPNOTSUPP) => io::pwrite(file, part, fs::seek(file, SeekFrom::End(0))?),
                written => written,
            }
        })
    }

    /// The file's attributes. `force` asks the server even if the origin's client has them cached.
    pub fn stamp(&self, force: bool) -> Result<Stat> {
        let sync = if force { AtFlags::STATX_FORCE_SYNC } else { AtFlags::empty() };
        let traits = self.traits();
        self.call(Call::Stat, |file, _| read_stat(file, OsStr::new(""), sync, traits))
    }

    pub fn sync(&self) -> Result<()> {
        self.call(Call::Sync, |file, _| {
            self.with_appender(file).try_for_each(|file| Ok(fs::fsync(file)?))
        })
    }

    /// Returns the error that closing the file would, and leaves it open.
    pub fn flush(&self) -> Result<()> {
        let close_copy = |file| Ok(sys::close(io::fcntl_dupfd_cloexec(file, 0)?)?);
        self.call(Call::Flush, |file, _| self.with_appender(file).try_for_each(close_copy))
    }

    /// fallocate(2).
    pub fn allocate(&self, mode: i32, offset: u64, len: u64) -> Result<()> {
        let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
        self.call(Call::Allocate, |file, _| {
            as_user(&self.opener, || Ok(fs::fallocate(file, mode, offset, len)?))
        })
    }

    /// The start of the next hole, or of the next data, at or after `offset`.
    pub fn seek(&self, offset: u64, hole: bool) -> Result<u64> {
        let from = if hole { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) };
        self.call(Call::Seek, |file, _| Ok(fs::seek(file, from)?))
    }

    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        Ok(self.file.as_ref().ok_or(Errno::BADF)?.as_fd())
    }

    pub(super) fn call<'a, T>(
        &'a self,
        call: Call,
        mut attempt: impl FnMut(BorrowedFd<'a>, usize) -> Result<T>,
    ) -> Result<T> {
        let file = self.descriptor()?;
        self.volume.by_descriptor(call, &self.path, self.connection, |most| attempt(file, most))
    }

    fn write_all(
        &self,
        data: &[u8],
        write: impl Fn(BorrowedFd, &[u8], u64) -> io::Result<usize>,
    ) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            let rest = &data[done..];
            done += self.call(Call::Write, |file, most| {
                let part = &rest[..rest.len().min(most)];
                match as_user(&self.opener, || Ok(write(file, part, done as u64)?))? {
                    0 => Err(Errno::IO.into()),
                    written => Ok(written),
                }
            })?;
        }
        Ok(())
    }

    /// A FUSE server never hears of RWF_APPEND: it would write at the end that the kernel last saw,
    /// over whatever another machine has appended since.
    fn appender(&self, file: BorrowedFd) -> Option<&OwnedFd> {
        let needed = self.can_write() && self.traits().is_fuse;
        let open = || reopen(file, OFlags::WRONLY | OFlags::APPEND).ok();
        needed.then(|| self.appender.get_or_init(open).as_ref()).flatten()
    }

    fn with_appender<'a>(&'a self, file: BorrowedFd<'a>) -> impl Iterator<Item = BorrowedFd<'a>> {
        self.appender.get().into_iter().flatten().map(AsFd::as_fd).chain([file])
    }
}

impl Drop for OriginFile {
    fn drop(&mut self) {
        self.volume.close([self.appender.take().flatten(), self.file.take()]);
    }
}

fn reopen(file: BorrowedFd, flags: OFlags) -> Result<OwnedFd> {
    Ok(fs::open(proc_path(file), flags | OFlags::CLOEXEC, Mode::empty())?)
}
