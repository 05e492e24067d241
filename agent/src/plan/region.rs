//! Pipelined regions: which tasks must run at the same time.

use std::collections::BTreeMap;

use super::{Edge, Region, SharedSlot, Subtask, Vertex};
use crate::api::{Exchange, Routing};
use crate::job::Mode;

/// Sorts the vertices into sets that run together.
///
/// A consumer cannot start before its producer, and the producer of a pipelined edge cannot finish
/// before its consumer starts. Vertices that wait for each other in this way, however indirectly, form one
/// set. So the sets wait for each other without a cycle, and running one at a time cannot deadlock.
pub(super) fn together(mode: Mode, vertices: &[Vertex], edges: &[Edge]) -> Vec<Vec<usize>> {
    let mut needs = vec![Vec::new(); vertices.len()];
    for edge in edges {
        needs[edge.to].push(edge.from);
        if edge.exchange == Exchange::Pipelined {
            needs[edge.from].push(edge.to);
        }
    }
    let reach: Vec<Vec<bool>> = (0..vertices.len()).map(|start| reachable(&needs, start)).collect();
    let mut sets = BTreeMap::<Option<usize>, Vec<usize>>::new();
    for (vertex, reached) in reach.iter().enumerate() {
        let mut needed = (0..vertices.len()).filter(|&other| reached[other]);
        // A stream may never end, so all that can start at once does.
        let starts_at_once = mode == Mode::Streaming && needed.clone().all(|other| reach[other][vertex]);
        let first = needed.find(|&other| reach[other][vertex]).filter(|_| !starts_at_once);
        sets.entry(first).or_default().push(vertex);
    }
    sets.into_values().collect()
}

fn reachable(needs: &[Vec<usize>], start: usize) -> Vec<bool> {
    let mut seen = vec![false; needs.len()];
    let mut open = vec![start];
    while let Some(vertex) = open.pop() {
        if !std::mem::replace(&mut seen[vertex], true) {
            open.extend(&needs[vertex]);
        }
    }
    seen
}

/// The regions of one such set. In a batch, subtasks that exchange nothing run on their own.
pub(super) fn split(mode: Mode, members: &[usize], vertices: &[Vertex], edges: &[Edge]) -> Vec<Region> {
    let width = members.iter().map(|&vertex| vertices[vertex].parallelism).max().unwrap_or(0);
    let mut inner = edges.iter().filter(|edge| members.contains(&edge.from) && members.contains(&edge.to));
    let region = |indices| Region { vertices: members.to_vec(), slots: slots(members, vertices, indices) };
    if mode == Mode::Batch && inner.all(|edge| edge.by == Routing::Forward) {
        (0..width).map(|index| region(index..index + 1)).collect()
    } else {
        vec![region(0..width)]
    }
}

fn slots(members: &[usize], vertices: &[Vertex], indices: std::ops::Range<u32>) -> Vec<SharedSlot> {
    let mut slots = BTreeMap::<(usize, u32), Vec<Subtask>>::new();
    for &vertex in members {
        for index in indices.start..indices.end.min(vertices[vertex].parallelism) {
            slots.entry((vertices[vertex].group, index)).or_default().push(Subtask { vertex, index });
        }
    }
    slots.into_iter().map(|((group, _), tasks)| SharedSlot { group, tasks }).collect()
}
