//! Each tag's fixed [`DataType`].

use crate::model::{DataType, ValueType};
use crate::profile::{Case, Origin, Tag, Wire, WireType};

/// For a tag that shows its target's number, this is only a first answer: see [`follow_targets`].
pub fn of(value_type: ValueType, origin: &Origin, cases: &[Case]) -> DataType {
    match (value_type, origin) {
        (ValueType::Boolean, _) => DataType::Boolean,
        (ValueType::Choice | ValueType::Text, _) => DataType::Text,
        (ValueType::Number, Origin::Wire(wire)) => of_number(wire, cases),
        (ValueType::Number, _) => DataType::Float64,
    }
}

fn of_number(wire: &Wire, cases: &[Case]) -> DataType {
    let may_be_scaled = wire.zero != 0
        || wire.divisor.is_some()
        || cases.iter().any(|case| case.scale.is_some() || case.offset.is_some());
    match (wire.coding.wire_type, wire.coding.counts(0)) {
        _ if may_be_scaled => DataType::Float64,
        (WireType::F32, _) => DataType::Float32,
        (WireType::Decimal, _) | (_, None) => DataType::Float64,
        (_, Some((lowest, highest))) => DataType::for_integers(lowest, highest),
    }
}

/// Gives each tag that shows its target's number a type that suits all its possible targets.
pub fn follow_targets(tags: &mut [Tag]) {
    for index in 0..tags.len() {
        let tag = &tags[index];
        if matches!(tag.origin, Origin::Target) && tag.value_type() == ValueType::Number {
            let of_targets = tag
                .targets()
                .map(|target| tags[target].data_type)
                .reduce(DataType::union);
            tags[index].data_type = of_targets.unwrap_or(DataType::Float64);
        }
    }
}
