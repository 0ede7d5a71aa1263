//! Sorts writes into an order that the scales and the rules between tags allow.

use std::collections::{BTreeSet, HashMap};

use super::{Step, Tags};
use crate::api::TagInfo;
use crate::model::Value;

/// Puts each step after those that must precede it, and otherwise keeps their order.
pub(super) fn sorted(steps: Vec<Step>, tags: &Tags) -> Vec<Step> {
    let sorter = Sorter::new(steps, tags);
    let (mut seen, mut order) = (vec![false; sorter.steps.len()], Vec::new());
    for at in 0..sorter.steps.len() {
        sorter.visit(at, &mut seen, &mut order);
    }
    order
}

struct Sorter<'a> {
    tags: &'a Tags,
    steps: Vec<Step>,
    /// For each step, the steps that it depends on or affects, in either direction.
    related: Vec<BTreeSet<usize>>,
}

impl<'a> Sorter<'a> {
    fn new(steps: Vec<Step>, tags: &'a Tags) -> Self {
        let mut sorter = Self {
            tags,
            steps,
            related: Vec::new(),
        };
        sorter.relate();
        let swaps: Vec<_> = (0..sorter.steps.len())
            .filter(|&at| sorter.related[at].range(at..).any(|&other| sorter.is_swap(at, other)))
            .collect();
        for at in swaps {
            let step = &sorter.steps[at];
            if let Some(halfway) = tags.get(&step.tag).and_then(|tag| halfway(step, tag)) {
                sorter.steps.push(Step {
                    to: halfway.clone(),
                    interim: true,
                    ..step.clone()
                });
                sorter.steps[at].from = Some(halfway);
            }
        }
        sorter.relate();
        sorter
    }

    fn relate(&mut self) {
        let mut steps_by_tag: HashMap<_, Vec<_>> = HashMap::new();
        for (at, step) in self.steps.iter().enumerate() {
            steps_by_tag.entry(&step.tag).or_default().push(at);
        }
        self.related = vec![BTreeSet::new(); self.steps.len()];
        for (at, step) in self.steps.iter().enumerate() {
            let inputs = self.tags.get(&step.tag).into_iter().flat_map(|tag| &tag.depends_on);
            let names = step.affects.iter().chain(inputs).chain([&step.tag]);
            for &other in names
                .filter_map(|name| steps_by_tag.get(name))
                .flatten()
                .filter(|other| **other != at)
            {
                self.related[at].insert(other);
                self.related[other].insert(at);
            }
        }
    }

    fn visit(&self, at: usize, seen: &mut [bool], order: &mut Vec<Step>) {
        if std::mem::replace(&mut seen[at], true) {
            return;
        }
        for &other in &self.related[at] {
            if self.precedes(&self.steps[other], &self.steps[at]) {
                self.visit(other, seen, order);
            }
        }
        order.push(self.steps[at].clone());
    }

    fn depends(&self, step: &Step, on: &Step) -> bool {
        self.tags
            .get(&step.tag)
            .is_some_and(|tag| tag.depends_on.contains(&on.tag))
    }

    fn precedes(&self, a: &Step, b: &Step) -> bool {
        match (self.depends(a, b), self.depends(b, a)) {
            _ if a.tag == b.tag => a.interim,
            (true, true) if a.interim || b.interim => a.interim,
            (true, true) => makes_room(a, b),
            (false, false) => a.affects.contains(&b.tag) && !b.affects.contains(&a.tag),
            (_, b_needs_a) => b_needs_a,
        }
    }

    /// Whether two tags that limit each other exchange their values, as the two ends of a reversed scale do.
    fn is_swap(&self, a: usize, b: usize) -> bool {
        let (a, b) = (&self.steps[a], &self.steps[b]);
        self.depends(a, b) && self.depends(b, a) && takes_place_of(a, b) && takes_place_of(b, a)
    }
}

fn takes_place_of(step: &Step, other: &Step) -> bool {
    other.from.as_ref() == Some(&step.to)
}

/// Whether `a` goes before `b`, for two tags that limit each other. Falling values are written first, lowest first.
/// Rising values follow, highest first. So a rule such as `a < b` that holds before and after also holds at every step.
fn makes_room(a: &Step, b: &Step) -> bool {
    if takes_place_of(a, b) != takes_place_of(b, a) {
        return takes_place_of(b, a);
    }
    let turn = |step: &Step| {
        let (from, to) = (step.from.as_ref()?.as_f64()?, step.to.as_f64()?);
        Some(if to > from {
            (true, -to, -from)
        } else {
            (false, to, from)
        })
    };
    turn(a) < turn(b)
}

fn halfway(step: &Step, tag: &TagInfo) -> Option<Value> {
    let (from, to) = (step.from.as_ref()?.as_decimal()?, step.to.as_decimal()?);
    let mut half = to.checked_sub(from)?.checked_div(2.into())?;
    if let Some(size) = tag.step.as_ref().and_then(Value::as_decimal) {
        half = half.checked_sub(half.checked_rem(size)?)?;
    }
    from.checked_add(half).filter(|_| !half.is_zero()).map(Value::decimal)
}
