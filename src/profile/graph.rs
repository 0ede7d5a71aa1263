//! Which tags depend on which.

use super::{FreshnessChecks, Operand, Origin, Poll, Profile, Tag};
use crate::model::{Kind, TagIndex};

/// No real tag depends on a chain this long. A cycle always reaches it.
const MAX_DEPTH: u8 = 16;

#[derive(Debug, Default)]
pub struct Graph(Vec<Node>);

pub struct GraphError {
    pub tag: TagIndex,
    pub cause: &'static str,
}

#[derive(Clone, Debug, Default)]
struct Node {
    /// Greater than the depth of every tag that its reading is made from.
    depth: u8,
    /// A live tag cannot be shown until this one is read.
    prerequisite: bool,
    /// Most tags have none.
    edges: Option<Box<Edges>>,
    checks: Option<Box<FreshnessChecks>>,
}

#[derive(Clone, Debug, Default)]
struct Edges {
    dependents: Vec<TagIndex>,
    scaled: Vec<TagIndex>,
    meta_dependents: Vec<TagIndex>,
    alarm_limits: Vec<TagIndex>,
}

impl Tag {
    /// The tags that say what its raw means.
    pub(super) fn scale_inputs(&self) -> Vec<TagIndex> {
        let mut inputs: Vec<_> = self
            .cases
            .iter()
            .filter(|case| case.converts())
            .flat_map(|case| case.when.subjects())
            .collect();
        if let Some(Operand::Tag(divisor)) = self.wire().and_then(|wire| wire.divisor) {
            inputs.push(divisor);
        }
        inputs
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = TagIndex> {
        self.cases.iter().filter_map(|case| case.target)
    }
}

impl Profile {
    /// The tags that a tag's reading is made from.
    fn reading_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let tag = self.tag(index);
        let mut inputs = tag.scale_inputs();
        inputs.extend(tag.quality.iter().flat_map(|rule| rule.when.subjects()));
        inputs.extend(tag.plausible.iter().flat_map(|plausible| plausible.inputs()));
        match &tag.origin {
            Origin::Target => inputs.extend(tag.targets()),
            Origin::Date(parts) => inputs.extend(parts),
            Origin::Derived => inputs.extend(self.driver.inputs()),
            Origin::Wire(_) | Origin::Limit(_) | Origin::Command => {}
        }
        inputs
    }

    /// The tags that a tag's meta and the checks of a write are made from.
    fn meta_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let tag = self.tag(index);
        let mut inputs = tag.scale_inputs();
        for case in &tag.cases {
            inputs.extend(case.when.subjects());
            let Some(limits) = &case.limits else { continue };
            let rules = limits.rules.iter().flatten();
            let bounds = limits
                .min
                .iter()
                .chain(&limits.max)
                .flatten()
                .chain(rules.clone().flat_map(|rule| &rule.by));
            inputs.extend(bounds.flat_map(|bound| bound.tags()));
            inputs.extend(rules.map(|rule| rule.other));
        }
        inputs.extend(tag.targets().flat_map(|target| self.meta_inputs(target)));
        inputs
    }

    /// `tags` and all that their readings are made from, in ascending order.
    pub(super) fn with_inputs(&self, mut tags: Vec<TagIndex>) -> Vec<TagIndex> {
        let mut found = std::collections::BTreeSet::new();
        while let Some(tag) = tags.pop() {
            if found.insert(tag) {
                tags.extend(self.reading_inputs(tag));
            }
        }
        found.into_iter().collect()
    }

    /// The tags that must be fresh to check a write to this one.
    pub fn write_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let mut inputs = self.limit_inputs(index);
        inputs.extend(self.tag(index).requirements().iter().map(|requirement| requirement.tag));
        self.with_inputs(inputs)
    }

    /// The tags that set this one's scale or limits, or say whether it is in use.
    pub fn limit_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let mut inputs = self.meta_inputs(index);
        inputs.extend(self.tag(index).quality.iter().flat_map(|rule| rule.when.subjects()));
        self.with_inputs(inputs)
    }

    /// In ascending order of depth, every tag comes after those that it is made from.
    pub fn depth(&self, index: TagIndex) -> u8 {
        self.graph.0[index].depth
    }

    /// Whether this is a setting that must be read before some live tag can be shown.
    pub fn is_prerequisite(&self, index: TagIndex) -> bool {
        self.graph.0[index].prerequisite
    }

    /// What must be read before a new raw of this tag is shown. Most tags have nothing.
    pub fn checks(&self, index: TagIndex) -> Option<&FreshnessChecks> {
        self.graph.0[index].checks.as_deref()
    }

    /// The tags whose readings are made from this one.
    pub fn dependents(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.dependents)
    }

    /// The tags whose raws mean something else once this one changes.
    pub fn scaled_by(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.scaled)
    }

    /// The tags whose unit or limits follow this one.
    pub fn meta_dependents(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.meta_dependents)
    }

    /// The site's alarm tags that watch this one.
    pub fn alarm_limits(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.alarm_limits)
    }

    fn edges(&self, index: TagIndex, pick: impl Fn(&Edges) -> &[TagIndex]) -> &[TagIndex] {
        self.graph.0[index].edges.as_deref().map_or(&[], pick)
    }

    /// Builds the graph, and adjusts the polling of tags to what depends on them.
    pub(super) fn build_graph(&mut self) -> Result<(), GraphError> {
        self.check_targets()?;
        let inputs: Vec<Vec<TagIndex>> = (0..self.tags.len()).map(|index| self.reading_inputs(index)).collect();
        let mut nodes = nodes_with_depths(&inputs)?;
        self.add_edges(&mut nodes, &inputs);

        let live = (0..self.shown).filter(|index| self.tags[*index].kind == Kind::Live);
        let live_inputs = self.with_inputs(live.flat_map(|index| inputs[index].clone()).collect());
        for input in self.with_inputs(live_inputs.iter().copied().chain(self.module_identities()).collect()) {
            nodes[input].prerequisite = self.tags[input].poll == Poll::Settings;
        }
        for input in live_inputs {
            self.tags[input].watched = true;
        }
        self.stop_polling_unused();
        // The checks come last, since nothing can wait for a tag that is not polled.
        for (index, node) in nodes.iter_mut().enumerate() {
            node.checks = self.find_checks(index).map(Box::new);
        }
        self.graph = Graph(nodes);
        Ok(())
    }

    fn check_targets(&self) -> Result<(), GraphError> {
        let suits = |tag: &Tag, target: &Tag| {
            target.targets().next().is_none()
                && target.wire().is_some()
                && target.writing.is_some()
                && target.value_type() == tag.value_type()
        };
        let faulty = self
            .tags
            .iter()
            .position(|tag| !tag.targets().all(|target| suits(tag, self.tag(target))));
        let cause = "its target must be a writable tag of the same type, with an address and no target";
        faulty.map_or(Ok(()), |tag| Err(GraphError { tag, cause }))
    }

    fn add_edges(&self, nodes: &mut [Node], inputs: &[Vec<TagIndex>]) {
        for (index, tag) in self.tags.iter().enumerate() {
            let mut connect = |from: &[TagIndex], pick: fn(&mut Edges) -> &mut Vec<TagIndex>| {
                for input in from {
                    let list = pick(nodes[*input].edges.get_or_insert_default());
                    if list.last() != Some(&index) {
                        list.push(index);
                    }
                }
            };
            connect(&inputs[index], |edges| &mut edges.dependents);
            connect(&self.meta_inputs(index), |edges| &mut edges.meta_dependents);
            match tag.origin {
                Origin::Wire(_) => connect(&tag.scale_inputs(), |edges| &mut edges.scaled),
                Origin::Limit(_) => connect(tag.cause.as_slice(), |edges| &mut edges.alarm_limits),
                Origin::Target | Origin::Date(_) | Origin::Derived | Origin::Command => {}
            }
        }
    }

    fn module_identities(&self) -> impl Iterator<Item = TagIndex> {
        self.modules.iter().map(|module| module.identity)
    }

    /// A hidden tag that nothing needs is read only on demand.
    fn stop_polling_unused(&mut self) {
        let mut used: Vec<TagIndex> = (0..self.shown).chain(self.module_identities()).collect();
        used.extend(self.driver.inputs());
        for (index, tag) in self.tags().iter().enumerate() {
            used.extend(
                self.meta_inputs(index)
                    .into_iter()
                    .chain(tag.cause)
                    .chain(tag.targets()),
            );
            used.extend(tag.requirements().iter().map(|requirement| requirement.tag));
        }
        used.extend(self.hints.iter().flat_map(|hint| hint.when.subjects()));
        let used = self.with_inputs(used);
        for (index, tag) in self.tags.iter_mut().enumerate() {
            if used.binary_search(&index).is_err() {
                tag.poll = Poll::Demand;
            }
        }
    }
}

/// `inputs` lists, for each tag, the tags that its reading is made from.
fn nodes_with_depths(inputs: &[Vec<TagIndex>]) -> Result<Vec<Node>, GraphError> {
    let mut nodes = vec![Node::default(); inputs.len()];
    for _ in 0..MAX_DEPTH {
        for (index, own) in inputs.iter().enumerate() {
            nodes[index].depth = own
                .iter()
                .map(|input| (nodes[*input].depth + 1).min(MAX_DEPTH))
                .max()
                .unwrap_or(0);
        }
    }
    let cause = "its scale, unit or quality depends on itself, or on too long a chain of tags";
    match nodes.iter().position(|node| node.depth == MAX_DEPTH) {
        Some(tag) => Err(GraphError { tag, cause }),
        None => Ok(nodes),
    }
}
