//! What a file holds that could not be read, counted by kind.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::trace::SourcePosition;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    SipFragments,
    OtherFragments,
    Encrypted,
    Cut,
    Garbled,
    Segments,
    Encapsulation,
    StrayFields,
    Surplus,
    Addresses,
    Length,
    Msd,
    Crowded,
    Registration,
}

impl Loss {
    /// Whether a message may have gone unjudged.
    pub fn may_hide_sip(self) -> bool {
        !matches!(self, Self::OtherFragments | Self::Surplus | Self::Addresses | Self::Length | Self::Msd)
    }

    fn describe(self) -> &'static str {
        match self {
            Self::SipFragments => "SIP datagrams with missing fragments (a capture filter by port loses those)",
            Self::OtherFragments => "other datagrams with missing fragments",
            Self::Encrypted => {
                "encrypted ESP packets (their keys follow from an earlier 401 with ck, or from k in --lab)"
            }
            Self::Cut => "messages that the recording tool has cut short",
            Self::Garbled => "messages whose lines the log has broken, or mixed with other text",
            Self::StrayFields => "SIP header fields with no start line, or in a layout that imsos does not read",
            Self::Addresses => "messages with no addresses, so the leg to the PSAP may not have been judged",
            Self::Length => "logged messages that do not fit their Content-Length, which is not judged there",
            Self::Msd => "MSDs that are not judged, as text does not keep binary parts as they were",
            Self::Segments => "gaps or unfinished messages in SIP over TCP or SCTP",
            Self::Encapsulation => "packets that seem to hold SIP in a form that imsos does not read",
            Self::Crowded => {
                "legs of emergency calls that had to be judged in parts, as too much came before their end"
            }
            Self::Registration => {
                "emergency calls or de-registrations whose registration was forgotten, as too many others came after it"
            }
            Self::Surplus => "datagrams with bytes after their message, which RFC 3261 18.3 discards",
        }
    }
}

/// How often each kind has occurred, and where first.
#[derive(Debug, Default)]
pub struct Losses(BTreeMap<Loss, (u64, SourcePosition)>);

/// Whether a Via shows somewhere in the bytes.
pub(super) fn contains_via(bytes: &[u8]) -> bool {
    static VIA: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"SIP/2.0/"));
    VIA.find(bytes).is_some()
}

impl Losses {
    pub(super) fn count(&mut self, loss: Loss, place: SourcePosition) {
        let (count, first) = self.0.entry(loss).or_insert((0, place));
        (*count, *first) = (*count + 1, place.min(*first));
    }

    pub fn add(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Loss, String)> {
        self.0.iter().map(|(loss, (count, first))| (*loss, format!("{}: {count}, from {first}", loss.describe())))
    }
}
