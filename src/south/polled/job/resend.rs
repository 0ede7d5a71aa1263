//! Which writes may be sent a second time. Only an ordinary number or choice ever is.

use super::target::Target;
use super::{JobContext, WriteOrder};
use crate::model::{ValueType, WriteMode};

pub const MAX_ATTEMPTS: u8 = 3;

/// A boolean that the gateway knows only from a user's file may clear itself at once. Then a read shows neither that a
/// write arrived nor that it did not.
pub fn may_be_push_button(target: Target, context: &JobContext) -> bool {
    target.tag.value_type() == ValueType::Boolean && !context.config.profile.is_built_in
}

/// Why this kind of write is never sent again, if it is not. A tag marked `once` does not come this far.
pub fn never(order: &WriteOrder, target: Target, context: &JobContext) -> Option<&'static str> {
    if may_be_push_button(target, context) {
        Some("a boolean may be a push button, so it is never sent twice")
    } else if order.urgent || target.tag.is_urgent(&target.encoded.value) {
        Some("a hazardous value is never sent twice")
    } else if target.tag.write_mode() == WriteMode::Once {
        Some("its write_mode is once")
    } else {
        None
    }
}

/// Why a write that got no reply is not sent again now that the instrument holds `held`, if it is not.
pub fn obstacle(order: &WriteOrder, target: Target, held: u64, context: &JobContext) -> Option<&'static str> {
    never(order, target, context).or_else(|| {
        if order.previous.is_some() && target.value(held, context) != order.previous {
            Some("that is not what it held before, so it was not tried again")
        } else if order.attempts >= MAX_ATTEMPTS {
            Some("it was tried three times")
        } else if context.now.instant >= order.deadline {
            Some("its ttl ran out before it could be tried again")
        } else if !context.config.may_write(order.tag) {
            Some("the tag is no longer writable")
        } else {
            None
        }
    })
}
