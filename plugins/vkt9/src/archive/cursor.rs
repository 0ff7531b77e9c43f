use meterd_sdk::Digest;

const VERSION: u8 = 1;

/// The last page that was read, and a digest of its dated block.
///
/// While the page still has that content, the ones after it are the unread ones, whatever the clock
/// has done. Other content means that the ring has come round or was erased.
#[derive(Clone, Copy, PartialEq)]
pub struct Cursor {
    pub page: u16,
    digest: u64,
}

impl Cursor {
    pub fn new(page: u16, dated_block: &[u8]) -> Self {
        Self { page, digest: Digest::default().field(dated_block).finish() }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (page, digest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let digest = u64::from_le_bytes(digest.try_into().ok()?);
        Some(Self { page: u16::from_le_bytes(*page), digest })
    }

    pub fn encode(self) -> Vec<u8> {
        [&[VERSION][..], &self.page.to_le_bytes(), &self.digest.to_le_bytes()].concat()
    }
}
