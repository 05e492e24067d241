//! The note in a card's lock file.

use std::time::{Duration, SystemTime};

use nix::unistd::geteuid;

use crate::Card;

const HEADING: &str = "penstock-gpu 1";
/// Keeps the note small on a card that is cut into very many fractions.
const SLOTS_MAX: usize = 1024;

/// Who has a card. Any user can write the note that this comes from, so it is only for showing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holder {
    /// The card, as its holder knows it.
    pub card: Card,
    /// Unknown if the holder could leave no note.
    pub pid: Option<u32>,
    /// The holder's user id.
    pub uid: Option<u32>,
    /// When the card was claimed.
    pub since: Option<SystemTime>,
    /// The slots to which the holder has given it.
    pub slots: Vec<String>,
    /// The holder is gone, but a program that it started still runs on the card.
    pub orphaned: bool,
    /// It is known only from Flink's coordination file.
    pub flink: bool,
    /// Set if the holder has no lock, and holds the card for as long as it lives.
    pub(super) birth: Option<String>,
}

impl Holder {
    pub(super) fn unknown(card: Card) -> Self {
        Self { card, pid: None, uid: None, since: None, slots: Vec::new(), orphaned: false, flink: false, birth: None }
    }

    pub(super) fn new(card: Card, pid: u32, birth: Option<String>) -> Self {
        Self {
            pid: Some(pid),
            uid: Some(geteuid().as_raw()),
            since: Some(SystemTime::now()),
            birth,
            ..Self::unknown(card)
        }
    }

    /// Whether it is this card that is held.
    pub fn has(&self, card: &Card) -> bool {
        if self.flink {
            self.card.kind == card.kind && self.card.index == card.index
        } else {
            self.card.key() == card.key()
        }
    }

    pub(super) fn describe(&self) -> String {
        let who = self.pid.map_or("another process".into(), |pid| format!("process {pid}"));
        match (self.orphaned, self.flink) {
            (true, _) => format!("is still used by a program that {who} started"),
            (_, true) => format!("is held by {who}, according to Flink's coordination file"),
            _ => format!("is held by {who}"),
        }
    }

    pub(super) fn encode(&self) -> String {
        let since = self.since.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        let fields = [
            ("kind", Some(self.card.kind.clone())),
            ("index", Some(self.card.index.clone())),
            ("uuid", self.card.uuid.clone()),
            ("cuda", Some(self.card.cuda_id.clone())),
            ("pid", self.pid.map(|pid| pid.to_string())),
            ("birth", self.birth.clone()),
            ("uid", self.uid.map(|uid| uid.to_string())),
            ("since", since.map(|since| since.as_secs().to_string())),
        ];
        let slots = self.slots.iter().take(SLOTS_MAX).map(|slot| ("slot", Some(slot.clone())));
        let line =
            |(name, value): (_, Option<String>)| Some(format!("{name} {}\n", value?.replace(char::is_control, "?")));
        format!("{HEADING}\n{}", fields.into_iter().chain(slots).filter_map(line).collect::<String>())
    }

    /// Skips fields that it does not know, which later versions may add.
    pub(super) fn decode(text: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(text);
        let fields = text.strip_prefix(HEADING)?.strip_prefix('\n')?.lines().filter_map(|line| line.split_once(' '));
        let all = |name: &'static str| fields.clone().filter(move |field| field.0 == name).map(|field| field.1);
        let one = |name| all(name).next();
        let mut card = Card::new(one("kind")?, one("index")?);
        (card.uuid, card.cuda_id) = (one("uuid").map(str::to_owned), one("cuda")?.to_owned());
        Some(Self {
            pid: Some(one("pid")?.parse().ok()?),
            uid: Some(one("uid")?.parse().ok()?),
            since: Some(SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(one("since")?.parse().ok()?))?),
            slots: all("slot").map(str::to_owned).collect(),
            birth: one("birth").map(str::to_owned),
            ..Self::unknown(card)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../tests/samples/v1.lock");

    #[test]
    fn a_note_of_version_1_is_read_and_written_alike() {
        let holder = Holder::decode(SAMPLE.as_bytes()).unwrap();
        assert_eq!((holder.pid, holder.card.index.as_str()), (Some(4242), "3"));
        assert_eq!(holder.slots, ["training", "a b"]);
        assert_eq!(holder.encode(), SAMPLE);
    }

    #[test]
    fn a_slots_name_cannot_add_a_field() {
        let holder = Holder { slots: vec!["x\nbirth 1 2 3".into()], ..Holder::new(Card::new("gpu", "0"), 1, None) };
        assert_eq!(Holder::decode(holder.encode().as_bytes()).unwrap().birth, None);
    }

    #[test]
    fn whatever_is_read_from_a_damaged_note_can_be_written_again() {
        for holder in crate::mutations(SAMPLE.as_bytes()).filter_map(|bytes| Holder::decode(&bytes)) {
            assert_eq!(Holder::decode(holder.encode().as_bytes()).unwrap().pid, holder.pid);
        }
    }
}
