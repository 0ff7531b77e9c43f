//! A stream's position, and its stored form.

const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cursor {
    /// The ring held nothing at the last `checks` looks. Its next entry was due in `slot`.
    Empty {
        slot: u16,
        checks: u16,
    },
    After(Place),
}

/// The last entry that was read, and what is known of the slots after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub slot: u16,
    /// Of the entry in `slot`. It changes when the meter erases or overwrites that.
    pub digest: u64,
    /// The last two stamps, newest first: one alone may be damaged.
    pub stamps: [u32; 2],
    /// So many slots lie between here and the newest entry found at first contact.
    pub backlog: u16,
    /// So many slots ahead hold nothing that has been read.
    pub unread: u16,
    /// Of the oldest entry, which follows the unread slots. None once it is overwritten.
    pub oldest_digest: Option<u64>,
    pub oldest_stamp: u32,
}

impl Cursor {
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Empty { slot, checks } => {
                [[VERSION, 0], slot.to_be_bytes(), checks.to_be_bytes()].concat()
            }
            Self::After(place) => [
                &[VERSION, 1][..],
                &place.slot.to_be_bytes(),
                &place.digest.to_be_bytes(),
                place.stamps.map(u32::to_be_bytes).as_flattened(),
                &place.backlog.to_be_bytes(),
                &place.unread.to_be_bytes(),
                &place.oldest_digest.unwrap_or(0).to_be_bytes(),
                &place.oldest_stamp.to_be_bytes(),
            ]
            .concat(),
        }
    }

    /// None for bytes that are no cursor of a ring with so many slots.
    pub fn decode(mut bytes: &[u8], slots: u16) -> Option<Self> {
        let rest = &mut bytes;
        let kind = take(rest)?;
        let slot = Some(u16::from_be_bytes(take(rest)?)).filter(|slot| *slot < slots)?;
        let cursor = match kind {
            [VERSION, 0] => Self::Empty { slot, checks: u16::from_be_bytes(take(rest)?) },
            [VERSION, 1] => Self::After(Place {
                slot,
                digest: u64::from_be_bytes(take(rest)?),
                stamps: [take(rest)?, take(rest)?].map(u32::from_be_bytes),
                backlog: u16::from_be_bytes(take(rest)?),
                unread: u16::from_be_bytes(take(rest)?),
                oldest_digest: Some(u64::from_be_bytes(take(rest)?)).filter(|digest| *digest != 0),
                oldest_stamp: u32::from_be_bytes(take(rest)?),
            }),
            _ => return None,
        };
        rest.is_empty().then_some(cursor)
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}
