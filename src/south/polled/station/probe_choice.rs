//! Choosing a read with which to find out whether a device is there.

use crate::model::Span;
use crate::profile::{Poll, Profile};
use crate::south::polled::dialect::is_plain_read;
use crate::south::polled::plan::single_blocks;
use crate::south::polled::poller::{BlockHealth, Blocks};

/// What speaks against a read as a probe, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    is_in_a_module: bool,
    has_been_silent: bool,
    is_never_polled: bool,
    /// Its missing reply could be confused with the replies that neighbours give all the time.
    disturbs_neighbours: bool,
    has_just_failed: bool,
}

/// The most urgent block, if possible of the device itself and not of a module.
pub fn first_block(blocks: &Blocks) -> Option<Span> {
    let plain = blocks
        .iter()
        .map(|scheduled| &scheduled.block)
        .filter(|block| is_plain_read(block.span));
    plain
        .min_by_key(|block| (block.poll == Poll::Demand, block.span.module != 0, block.poll))
        .map(|block| block.span)
}

/// The span of one tag, a different one after each failure, since the device may only lack some addresses.
pub fn single_tag(blocks: &Blocks, profile: &Profile, failed: Span, is_online: bool, failures: u32) -> Option<Span> {
    let mut candidates = Vec::new();
    for scheduled in blocks.iter().filter(|scheduled| is_plain_read(scheduled.block.span)) {
        for single in single_blocks(profile, scheduled.block.tags.iter().copied(), scheduled.block.mirrored) {
            let drawbacks = Drawbacks {
                is_in_a_module: single.span.module != 0,
                has_been_silent: scheduled.health == BlockHealth::Silent,
                is_never_polled: single.poll == Poll::Demand,
                disturbs_neighbours: !profile.protocol.replies_name_their_sender() && single.poll != Poll::Settings,
                has_just_failed: single.span == failed || is_online && failed.covers(single.span),
            };
            candidates.push((drawbacks, single.span));
        }
    }
    let fewest = candidates.iter().map(|(drawbacks, _)| *drawbacks).min()?;
    candidates.retain(|(drawbacks, _)| *drawbacks == fewest);
    // Steps of the golden ratio spread the tries evenly over all the addresses.
    let share = (f64::from(failures.saturating_sub(1)) * 0.618).fract();
    candidates
        .get((share * candidates.len() as f64) as usize)
        .map(|(_, span)| *span)
}
