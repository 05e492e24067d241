//! Claiming cards, and seeing who has.

mod files;
mod flink;
mod holder;
mod owner;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process;
use std::time::Instant;

use self::files::{Locked, PATIENCE};
use self::flink::{FlinkFile, Lines};
pub use self::{flink::FlinkArgs, holder::Holder};
use crate::{Card, Error, GPU};

/// A lock directory. Nothing is created before the first claim.
#[derive(Clone, Debug)]
pub struct Locks {
    directory: PathBuf,
    flink_file: Option<PathBuf>,
}

/// What a card's lock file turns out to say.
enum Probe {
    /// It is locked now. The pid is that of its last holder, who has certainly let go.
    Free(Locked, Option<u32>),
    Held(Box<Holder>),
}

impl Locks {
    /// All processes that share cards must name the same directory.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self { directory: directory.into(), flink_file: None }
    }

    /// Also respects and keeps the coordination file of Flink's discovery script.
    #[must_use]
    pub fn with_flink_file(self, path: Option<PathBuf>) -> Self {
        Self { flink_file: path, ..self }
    }

    /// Claims the first `count` free cards, or none. It blocks while another process is choosing.
    pub fn claim(&self, cards: &[Card], count: usize) -> Result<Vec<Claim>, Error> {
        let taken = self.take(cards, count, process::id(), None)?;
        Ok(taken.into_iter().map(|(file, holder)| Claim { file, holder, locks: self.clone() }).collect())
    }

    /// Claims cards for another process, which holds them until it ends. It is known by its start
    /// time, so a later process with its pid does not inherit them.
    pub fn claim_for(&self, pid: u32, cards: &[Card], count: usize) -> Result<Vec<Card>, Error> {
        let unseen = || Error::file(Path::new(&format!("/proc/{pid}")))(ErrorKind::NotFound);
        let birth = owner::birth(pid).ok_or_else(unseen)?;
        Ok(self.take(cards, count, pid, Some(birth))?.into_iter().map(|(_, holder)| holder.card).collect())
    }

    /// The holders of cards of any kind. It creates nothing.
    pub fn holders(&self) -> Result<Vec<Holder>, Error> {
        let (mut holders, mut departed) = (Vec::new(), Vec::new());
        if self.directory.exists() {
            let _choosing = self.lock_directory()?;
            for entry in fs::read_dir(&self.directory).map_err(Error::file(&self.directory))?.flatten() {
                let path = entry.path();
                let Some(card) = entry.file_name().to_str().and_then(card_of_file) else { continue };
                match files::open(&path).and_then(|file| probe(file, &path, &card)) {
                    Ok(Probe::Held(holder)) => holders.push(*holder),
                    Ok(Probe::Free(_, pid)) => departed.extend(pid),
                    Err(_) => {}
                }
            }
        }
        if let Some(path) = self.flink_file.as_ref().filter(|path| path.exists()) {
            let lines = Lines(files::open(path).and_then(|file| files::read(&file)).map_err(Error::file(path))?);
            for (index, pid) in lines.entries().filter(|(_, pid)| owner::is_alive(*pid) && !departed.contains(pid)) {
                if !holders.iter().any(|holder| holder.pid == Some(pid) && holder.card.index == index) {
                    holders.push(flink_holder(Card::new(GPU, index), pid));
                }
            }
        }
        Ok(holders)
    }

    /// The file that a program's supervisor passes to [`Usage::begin`]. It exists once the card is claimed.
    pub fn usage_path(&self, card: &Card) -> PathBuf {
        self.directory.join(card.key() + ".use")
    }

    fn take(
        &self,
        cards: &[Card],
        count: usize,
        pid: u32,
        birth: Option<String>,
    ) -> Result<Vec<(Locked, Holder)>, Error> {
        if count == 0 {
            return Ok(Vec::new());
        }
        files::create_directory(&self.directory).map_err(Error::file(&self.directory))?;
        let _choosing = self.lock_directory()?;
        let mut flink = self.flink_file.as_deref().map(FlinkFile::lock).transpose()?;

        let (mut won, mut taken, mut unusable) = (Vec::new(), Vec::new(), None);
        for card in cards {
            if won.len() == count {
                break;
            }
            match self.try_card(card, flink.as_ref().map(|file| &file.lines)) {
                Ok(Probe::Free(file, _)) => won.push((file, Holder::new(card.clone(), pid, birth.clone()))),
                Ok(Probe::Held(holder)) => taken.push(format!("{} {} {}", card.kind, card.index, holder.describe())),
                Err(error) => unusable = Some(error),
            }
        }
        if won.len() < count {
            return Err(unusable.unwrap_or(Error::Short { wanted: count, free: won.len(), taken }));
        }
        if let Some(error) = unusable {
            tracing::warn!("a device was passed over: {error}");
        }
        if let Err(error) = self.record(&won, flink.as_mut(), pid) {
            won.iter().for_each(|(file, _)| drop(files::rewrite(file, b"")));
            return Err(error);
        }
        Ok(won)
    }

    fn try_card(&self, card: &Card, flink: Option<&Lines>) -> Result<Probe, Error> {
        let usage = self.usage_path(card);
        let path = usage.with_extension("lock");
        open_lock_file(&usage)?;
        let probe = probe(open_lock_file(&path)?, &path, card).map_err(Error::file(&path))?;
        if let (Probe::Free(_, departed), Some(lines)) = (&probe, flink) {
            // The lock shows that its last holder, or this process, does not have the card. If such a
            // pid is listed and lives, it has been reused.
            let holds = |pid| Some(pid) != *departed && pid != process::id() && owner::is_alive(pid);
            if let Some((_, pid)) = lines.entries().find(|&(index, pid)| index == card.index && holds(pid)) {
                return Ok(Probe::Held(flink_holder(card.clone(), pid).into()));
            }
        }
        Ok(probe)
    }

    fn record(&self, won: &[(Locked, Holder)], flink: Option<&mut FlinkFile<'_>>, pid: u32) -> Result<(), Error> {
        for (file, holder) in won {
            let noted = files::rewrite(file, holder.encode().as_bytes());
            // With a lock that stays, the note only informs.
            if holder.birth.is_some() {
                noted.map_err(Error::file(&self.usage_path(&holder.card).with_extension("lock")))?;
            }
        }
        let Some(flink) = flink else { return Ok(()) };
        won.iter().for_each(|(_, holder)| flink.lines.assign(&holder.card.index, pid));
        flink.save()
    }

    fn lock_directory(&self) -> Result<Locked, Error> {
        let directory = files::open_directory(&self.directory).map_err(Error::file(&self.directory))?;
        Locked::wait(directory, &self.directory, Instant::now() + PATIENCE)
    }
}

/// Needs the directory's lock. A link or a special file cannot be anybody's lock, so it is replaced.
fn open_lock_file(path: &Path) -> Result<File, Error> {
    if fs::symlink_metadata(path).is_ok_and(|entry| !entry.is_file()) {
        let _ = fs::remove_file(path);
    }
    files::open_or_create(path).map_err(Error::file(path))
}

/// Needs the directory's lock, or it could make a free card look held to a process that is choosing.
fn probe(file: File, path: &Path, card: &Card) -> io::Result<Probe> {
    let note = files::read(&file).ok().and_then(|text| Holder::decode(&text)).filter(|note| note.has(card));
    let holder = note.unwrap_or_else(|| Holder::unknown(card.clone()));
    let Ok(locked) = Locked::attempt(file)? else { return Ok(Probe::Held(holder.into())) };
    Ok(match (holder.pid, &holder.birth) {
        (Some(pid), Some(birth)) if owner::still_lives(pid, birth) => Probe::Held(holder.into()),
        _ if is_used(&path.with_extension("use"))? => Probe::Held(Holder { orphaned: true, ..holder }.into()),
        _ => Probe::Free(locked, holder.pid),
    })
}

fn is_used(path: &Path) -> io::Result<bool> {
    Ok(Locked::attempt(files::open(path)?)?.is_err())
}

/// A card with the key that a lock file's name holds.
fn card_of_file(name: &str) -> Option<Card> {
    let unescape = |part: &str| {
        let mut pieces = part.split('%');
        let mut bytes = pieces.next()?.as_bytes().to_vec();
        for piece in pieces {
            let (hex, rest) = piece.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(hex, 16).ok()?);
            bytes.extend(rest.bytes());
        }
        String::from_utf8(bytes).ok()
    };
    let (kind, name) = name.strip_suffix(".lock")?.split_once('_')?;
    Some(Card::new(&unescape(kind)?, &unescape(name)?))
}

fn flink_holder(card: Card, pid: u32) -> Holder {
    Holder { pid: Some(pid), flink: true, ..Holder::unknown(card) }
}

/// One card, held until this is dropped or the process dies.
#[derive(Debug)]
pub struct Claim {
    file: Locked,
    holder: Holder,
    locks: Locks,
}

impl Claim {
    /// The card.
    pub fn card(&self) -> &Card {
        &self.holder.card
    }

    /// Notes which slots have the card, for [`Locks::holders`].
    pub fn set_slots(&mut self, slots: Vec<String>) {
        self.holder.slots = slots;
        let _ = files::rewrite(&self.file, self.holder.encode().as_bytes());
    }

    /// Whether any [`Usage`] of the card lasts.
    pub fn is_used(&self) -> bool {
        is_used(&self.locks.usage_path(self.card())).unwrap_or(false)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Some(path) = &self.locks.flink_file else { return };
        let unlisted = FlinkFile::lock(path).and_then(|mut flink| {
            flink.lines.remove(|index, pid| index == self.card().index && pid == self.holder.pid);
            flink.save()
        });
        if let Err(error) = unlisted {
            tracing::warn!("Flink will take GPU {} for held until this process ends: {error}", self.card().index);
        }
    }
}

/// Marks a card as in use by a program. Until it is dropped the card cannot be claimed anew, whatever
/// becomes of its holder.
#[derive(Debug)]
pub struct Usage(File);

impl Usage {
    /// Takes a path from [`Locks::usage_path`].
    pub fn begin(path: &Path) -> Result<Self, Error> {
        let file = files::open(path).map_err(Error::file(path))?;
        fs2::FileExt::lock_shared(&file).map_err(Error::file(path))?;
        Ok(Self(file))
    }

    /// Has the processes that are started from now on share the mark, so that it lasts as long as they do.
    pub fn pass_to_children(&self) -> io::Result<()> {
        nix::fcntl::fcntl(&self.0, nix::fcntl::F_SETFD(nix::fcntl::FdFlag::empty()))?;
        Ok(())
    }
}
