//! Joins stages into vertices.

use penstock_netbuf::key_group;

use super::{Edge, Vertex};
use crate::api::{Exchange, Routing, StageSpec};
use crate::job::{Input, Job, Mode, Stage};

/// What a task takes. A longer chain goes on in a new vertex.
const CHAIN_MAX: usize = 256;

pub(super) fn chain(job: &Job, all_blocking: bool) -> (Vec<Vertex>, Vec<Edge>) {
    let (mut vertices, mut edges) = (Vec::<Vertex>::new(), Vec::new());
    let mut vertex_of = Vec::<usize>::new();
    for stage in &job.stages {
        let follows = chained_to(job, stage).filter(|&from| vertices[vertex_of[from]].stages.len() < CHAIN_MAX);
        let index = follows.map_or(vertices.len(), |from| vertex_of[from]);
        let keyed = !stage.inputs.is_empty() && stage.inputs.iter().all(|input| input.by == Routing::Hash);
        let has_room = |input: &Input| vertices[vertex_of[input.stage]].stages.len() + stage.inputs.len() <= CHAIN_MAX;
        let combines = keyed && stage.traits.combine && stage.inputs.iter().all(has_room);
        if follows.is_none() {
            vertices.push(empty_vertex(stage));
            let exchange = match job.mode {
                Mode::Batch if all_blocking => Exchange::Blocking,
                Mode::Batch => stage.exchange.unwrap_or(Exchange::Blocking),
                Mode::Streaming => stage.exchange.unwrap_or(Exchange::Pipelined),
            };
            for input in &stage.inputs {
                let from = vertex_of[input.stage];
                vertices[from].outputs.push(edges.len());
                vertices[index].inputs.push(edges.len());
                let mut last = job.stages[input.stage].name.clone();
                if combines {
                    let combiner = combiner(stage, last);
                    last = combiner.name.clone();
                    vertices[from].stages.push(combiner);
                }
                edges.push(Edge { from, to: index, stage: last, by: input.by, exchange });
            }
        }
        let vertex = &mut vertices[index];
        vertex.stdin |= stage.traits.stdin;
        vertex.stdout |= stage.traits.stdout;
        vertex.stages.push(StageSpec {
            name: stage.name.clone(),
            op: if combines { format!("{}/total", stage.op) } else { stage.op.clone() },
            settings: stage.settings.clone(),
            from: follows.map(|from| job.stages[from].name.clone()),
            keyed,
            managed: None,
        });
        vertex_of.push(index);
    }
    for vertex in &mut vertices {
        vertex.name = vertex.own_stages().map(|stage| stage.name.as_str()).collect::<Vec<_>>().join(" -> ");
    }
    (vertices, edges)
}

/// The stage in whose task this one runs.
fn chained_to(job: &Job, stage: &Stage) -> Option<usize> {
    let [Input { stage: from, by: Routing::Forward }] = stage.inputs[..] else { return None };
    (job.stages[from].group == stage.group && stage.exchange != Some(Exchange::Blocking)).then_some(from)
}

/// Does part of a keyed stage's work at a producer, so that fewer records cross the shuffle. It has no state.
fn combiner(stage: &Stage, input: String) -> StageSpec {
    StageSpec {
        name: format!("{}/{input}", stage.name),
        op: format!("{}/partial", stage.op),
        settings: stage.settings.clone(),
        from: Some(input),
        keyed: false,
        managed: None,
    }
}

fn empty_vertex(head: &Stage) -> Vertex {
    Vertex {
        name: String::new(),
        stages: Vec::new(),
        group: head.group,
        parallelism: head.parallelism,
        key_groups: key_group::default_count(head.parallelism),
        inputs: Vec::new(),
        outputs: Vec::new(),
        stdin: false,
        stdout: false,
    }
}
