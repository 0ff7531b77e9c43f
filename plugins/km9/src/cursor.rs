//! What has been read of a file.
//!
//! A date is no position here: a half-copied ring lacks old rows, and a clock can be set back. So
//! a row is new if its slot held something else before. A cursor has no room for a digest of each
//! slot, and keeps one for each block of slots. The slots' own stay in memory, and count wherever
//! they match their block's. Without them, after a restart, all rows of a changed block are new.

use std::ops::Range;

use meterd_sdk::simulator::seconds;
use meterd_sdk::{Digest, FileStat};

use crate::content::Row;

const VERSION: u8 = 1;
const BLOCKS: usize = 48;

#[derive(Clone)]
pub struct Cursor {
    pub stat: FileStat,
    /// While that file is being read: how many of its rows, oldest first, are done. Until all are,
    /// `newest` and `blocks` stay those of the file before.
    pub done: Option<u32>,
    /// The times that first contact left out, in seconds since 1970.
    pub unwanted: Range<i64>,
    /// The newest row's time, or 0.
    pub newest: i64,
    pub blocks: [u32; BLOCKS],
}

impl Cursor {
    pub fn first(unwanted: Range<i64>) -> Self {
        Self { stat: FileStat::default(), done: None, unwanted, newest: 0, blocks: [0; BLOCKS] }
    }

    /// Says of each row whether it is new, and takes it into the blocks and into `slots`.
    /// A slot that is blank or cut off keeps what was known of it.
    pub fn absorb(&mut self, rows: &[Row<'_>], slots: &mut [u64]) -> Vec<bool> {
        let mut found = vec![0; slots.len()];
        for row in rows {
            found[row.slot] = Digest::default().field(row.bytes).finish();
        }
        let size = slots.len().div_ceil(BLOCKS);
        let (mut changed, mut remembered) = (vec![false; slots.len()], [false; BLOCKS]);
        for (block, (known, found)) in slots.chunks_mut(size).zip(found.chunks(size)).enumerate() {
            if found.iter().all(|digest| *digest == 0) {
                continue;
            }
            remembered[block] = block_digest(known) == self.blocks[block];
            if block_digest(found) == self.blocks[block] {
                known.copy_from_slice(found);
            } else if !remembered[block] {
                known.fill(0);
            }
            for (slot, (known, found)) in (block * size..).zip(known.iter_mut().zip(found)) {
                if *found != 0 && known != found {
                    (*known, changed[slot]) = (*found, true);
                }
            }
            self.blocks[block] = block_digest(known);
        }
        self.newest = rows.last().map_or(self.newest, |row| seconds(row.time));
        let is_wanted = |row: &Row<'_>| {
            remembered[row.slot / size] || !self.unwanted.contains(&seconds(row.time))
        };
        rows.iter().map(|row| changed[row.slot] && is_wanted(row)).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        let times = [self.unwanted.start, self.unwanted.end, self.newest];
        [
            &[VERSION][..],
            [self.stat.size, self.stat.version].map(u64::to_be_bytes).as_flattened(),
            &self.done.unwrap_or(u32::MAX).to_be_bytes(),
            times.map(i64::to_be_bytes).as_flattened(),
            self.blocks.map(u32::to_be_bytes).as_flattened(),
        ]
        .concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (stat, rest) = bytes.strip_prefix(&[VERSION])?.split_at_checked(16)?;
        let (done, rest) = rest.split_first_chunk()?;
        let (times, blocks) = rest.split_at_checked(24)?;
        let [size, version] = words(stat)?.map(u64::from_be_bytes);
        let [start, end, newest] = words(times)?.map(i64::from_be_bytes);
        Some(Self {
            stat: FileStat { size, version },
            done: Some(u32::from_be_bytes(*done)).filter(|done| *done != u32::MAX),
            unwanted: start..end,
            newest,
            blocks: words(blocks)?.map(u32::from_be_bytes),
        })
    }
}

fn words<const WIDTH: usize, const COUNT: usize>(bytes: &[u8]) -> Option<[[u8; WIDTH]; COUNT]> {
    let (words, []) = bytes.as_chunks() else { return None };
    words.try_into().ok()
}

fn block_digest(slots: &[u64]) -> u32 {
    slots.iter().fold(Digest::default(), |digest, slot| digest.number(*slot)).finish() as u32
}
