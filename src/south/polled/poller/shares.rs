//! How the ranks of blocks share a device's frames while more than one of them is due.

use super::blocks::Rank;

/// A rank takes at most so many frames in a row while a lower one is waiting.
const MAX_IN_A_ROW: usize = 2;
/// With so many slow blocks, a round of them is too long for a block that has never been read to wait for.
const LONG_ROUND: usize = 5;

/// A rank that has a block due.
#[derive(Clone, Copy)]
pub struct DueRank {
    pub rank: Rank,
    /// How many blocks it has, due or not.
    pub blocks: usize,
    /// The block that is due first has never been read.
    pub is_new: bool,
    /// It must leave this frame to the live values, since writes are taking most of the others.
    pub gives_way: bool,
}

/// For each rank, the frames that it has taken in a row while a lower rank was waiting.
#[derive(Default)]
pub struct Shares([u8; Rank::ALL.len()]);

impl Shares {
    /// The most urgent rank that has not used up its share, or else the least urgent.
    pub fn choose(&self, due: &[Option<DueRank>]) -> Option<Rank> {
        let waiting = || due.iter().flatten().filter(|it| !it.gives_way);
        let has_share_left = |it: &&DueRank| {
            let new_block_waits = due.iter().flatten().any(|lower| lower.rank > it.rank && lower.is_new);
            it.rank < Rank::Fast || it.is_new || usize::from(self.0[it.rank as usize]) < share(it, new_block_waits)
        };
        waiting()
            .find(has_share_left)
            .or_else(|| waiting().next_back())
            .map(|it| it.rank)
    }

    pub fn count_frame(&mut self, rank: Rank, lower_rank_waited: bool) {
        let index = rank as usize;
        self.0[..index].fill(0);
        self.0[index] = if lower_rank_waited {
            self.0[index].saturating_add(1)
        } else {
            0
        };
    }
}

/// How many frames in a row a rank may take. It is less while a block that has never been read is waiting.
fn share(due: &DueRank, new_block_waits: bool) -> usize {
    match new_block_waits {
        true if due.rank == Rank::Slow && due.blocks >= LONG_ROUND => 0,
        true => 1,
        false => due.blocks.min(MAX_IN_A_ROW),
    }
}
