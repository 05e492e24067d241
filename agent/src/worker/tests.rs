//! Tasks on a real worker, with operators and neighbours that the tests control.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use penstock_netbuf::element::{self, Element};
use penstock_netbuf::{self as netbuf, Input, PartitionId, Signal};
use serde_json::{Value, json};

use super::{Mode, Worker};
use crate::api::{AgentApi, Change, Command, ErrorCode, SlotRequest, TaskSpec, TaskState, TaskStatus};
use crate::config::Config;
use crate::operator::{
    Context, MemoryUse, Operator, OperatorSpec, Output, Registry, Result, Role, SettingError, Settings, Snapshot,
    Traits,
};

const PATIENCE: Duration = Duration::from_secs(60);

/// Does what it is given with each record.
struct Scripted<F>(F);

impl<F: Fn(&mut Context) -> Result<()> + Clone + Send + Sync + 'static> OperatorSpec for Scripted<F> {
    fn traits(&self) -> Traits {
        Traits::default().managed(MemoryUse::Operator)
    }

    fn open(&self, context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Scripted((self.0.clone(), context))))
    }
}

impl<F: Fn(&mut Context) -> Result<()>> Operator for Scripted<(F, Context)> {
    fn process(&mut self, record: &[u8], out: &mut Output) -> Result<()> {
        let (script, context) = &mut self.0;
        script(context).and_then(|()| out.emit(record))
    }
}

async fn start(
    script: impl Fn(&mut Context) -> Result<()> + Clone + Send + Sync + 'static,
) -> (Arc<Worker>, tempfile::TempDir) {
    start_with(move |_| Ok(Box::new(Scripted(script.clone())))).await
}

async fn start_with(
    parse: impl Fn(&mut Settings<'_>) -> Result<Box<dyn OperatorSpec>, SettingError> + Send + Sync + 'static,
) -> (Arc<Worker>, tempfile::TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let keys = [format!("io.tmp.dirs={}", scratch.path().display()), "taskmanager.memory.process.size=1g".into()];
    let operators = Registry::default().with("scripted", parse);
    let worker = Worker::start(&Config::load(None, &keys).unwrap(), operators, Mode::Embedded).unwrap();
    worker.put_slot("slot", SlotRequest::default()).await.unwrap();
    (worker, scratch)
}

fn task(stages: Value, inputs: Value, outputs: Value) -> TaskSpec {
    let spec = json!({
        "slot": "slot", "job_id": "j", "job_name": "j", "vertex_id": "v", "name": "v", "subtask": 0, "parallelism": 1, "key_groups": 128,
        "stages": stages, "inputs": inputs, "outputs": outputs,
    });
    serde_json::from_value(spec).unwrap()
}

fn output(from: &str, partition: PartitionId, subpartitions: u32) -> Value {
    let partition = partition.to_string();
    json!([{"from": from, "partition": partition, "exchange": "pipelined", "by": "rebalance", "subpartitions": subpartitions, "key_groups": 128}])
}

fn generate_into_script() -> Value {
    let managed = json!({"use": "OPERATOR", "uses_in_slot": ["OPERATOR"], "weight": 1, "total_weight": 1});
    json!([{"name": "in", "op": "generate", "settings": {"count": 1}}, {"name": "mine", "op": "scripted", "from": "in", "managed": managed}])
}

async fn ended(worker: &Worker) -> TaskStatus {
    let mut cursor = 0;
    loop {
        let page = worker.events(cursor, None, PATIENCE).await.unwrap();
        assert!(!page.events.is_empty(), "the task did not end");
        cursor = page.cursor;
        if let Some(Change::Ended { status }) = page.events.into_iter().next_back().map(|event| event.change) {
            return *status;
        }
    }
}

async fn is_all_free(worker: &Worker) -> bool {
    let resources = worker.resources().await.unwrap();
    resources.free == resources.total && worker.network.stats().reserved == 0 && worker.managed.used() == 0
}

#[tokio::test]
async fn a_task_that_fails_or_panics_gives_its_cause_and_all_it_held() {
    type Script = fn(&mut Context) -> Result<()>;
    let scripts: [(Script, &str); 2] =
        [(|_| anyhow::bail!("no ink"), "stage `mine`: no ink"), (|_| panic!("no {}", "paper"), "panicked: no paper")];
    for (script, cause) in scripts {
        let (worker, _scratch) = start(script).await;
        worker
            .deploy("t", task(generate_into_script(), json!([]), output("mine", PartitionId::random(), 3)))
            .await
            .unwrap();
        let status = ended(&worker).await;
        assert_eq!((status.state, status.failure.unwrap().message.as_str()), (TaskState::Failed, cause));
        worker.free_slot("slot").await.unwrap();
        assert!(is_all_free(&worker).await);
        assert!(worker.put_slot("slot", SlotRequest::default()).await.unwrap().created);
    }
}

#[tokio::test]
async fn managed_memory_that_outlives_its_slot_is_not_given_out_again_early() {
    let kept = Arc::new(Mutex::new(None));
    let keeper = kept.clone();
    let (worker, _scratch) = start(move |context| {
        *keeper.lock() = Some(context.take_memory().unwrap().reserve(1000)?);
        Ok(())
    })
    .await;
    worker.deploy("t", task(generate_into_script(), json!([]), json!([]))).await.unwrap();
    assert_eq!(ended(&worker).await.state, TaskState::Finished);
    worker.free_slot("slot").await.unwrap();
    let refusal = worker.put_slot("next", SlotRequest::default()).await.unwrap_err();
    assert!(refusal.message.contains("managed is short by 1000"), "{refusal}");
    kept.lock().take();
    let deadline = Instant::now() + PATIENCE;
    while !is_all_free(&worker).await {
        assert!(Instant::now() < deadline);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_task_without_room_for_its_buffers_is_refused_with_the_setting() {
    let (worker, _scratch) = start(|_| Ok(())).await;
    let segments = worker.network.stats().total as u32;
    let wide =
        |subpartitions| task(generate_into_script(), json!([]), output("mine", PartitionId::random(), subpartitions));
    worker.deploy("fits", wide(segments)).await.unwrap();
    let refusal = worker.deploy("short", wide(1)).await.unwrap_err();
    assert_eq!(refusal.code, ErrorCode::Insufficient);
    assert!(
        refusal.message.contains("needs 1 network buffers, and 0 of") && refusal.message.contains("network.min"),
        "{refusal}"
    );
    worker.shutdown().await;
}

#[tokio::test]
async fn watermarks_pass_as_the_minimum_of_the_active_inputs_and_records_keep_their_time() {
    let (worker, _scratch) = start(|_| Ok(())).await;
    let (network, signal) = (&worker.network, Signal::new());
    let ([a, b, out], kind) = ([(); 3].map(|()| PartitionId::random()), netbuf::Exchange::Pipelined);
    let channel = netbuf::ChannelSpec { partition: out, subpartitions: 0..=0, producer: Some(network.address()) };
    let partitions = [a, b].map(|id| netbuf::PartitionSpec { id, kind, subpartitions: 1 });
    let (mut inputs, mut writers) =
        network.open(&signal, vec![netbuf::GateSpec { kind, channels: vec![channel] }], partitions.into()).unwrap();
    let input = |id: PartitionId| json!({"exchange": "pipelined", "channels": [{"partition": id.to_string(), "first": 0, "last": 0, "address": network.address()}]});
    let spec = task(json!([{"name": "mine", "op": "scripted"}]), json!([input(a), input(b)]), output("mine", out, 1));
    worker.deploy("t", spec).await.unwrap();

    // Each element is followed by a record, whose arrival shows that the element has been handled.
    let record = [&element::timestamped_bytes_head(77, 1)[..], b"x"].concat();
    let mut send = |input: usize, element: Element<'_>| {
        let mut bytes = Vec::new();
        element.encode(&mut bytes);
        [&bytes, &record].into_iter().for_each(|bytes| writers[input].write(0, &[], bytes).unwrap());
        writers[input].flush();
        let mut passed = Vec::new();
        loop {
            signal.clear();
            match inputs.poll().unwrap() {
                Input::Records(mut records) => match records.next().unwrap() {
                    bytes if bytes == record => return passed.join(", "),
                    bytes => passed.push(format!("{:?}", Element::decode(bytes).unwrap())),
                },
                Input::Event { channel, .. } => inputs.resume(channel),
                _ => signal.wait(None),
            }
        }
    };
    assert_eq!(send(0, Element::Watermark(10)), "");
    assert_eq!(send(1, Element::Watermark(5)), "Watermark(5)");
    assert_eq!(send(1, Element::WatermarkStatus { idle: true }), "Watermark(10)");
    assert_eq!(send(0, Element::Watermark(20)), "Watermark(20)");
    assert_eq!(send(0, Element::WatermarkStatus { idle: true }), "WatermarkStatus { idle: true }");
    worker.shutdown().await;
}

/// A source whose snapshot is followed by the deletion of this directory, as when a JobManager gives a checkpoint up.
struct Undermined(PathBuf);

impl OperatorSpec for Undermined {
    fn traits(&self) -> Traits {
        Traits::new(Role::Source)
    }

    fn open(&self, _context: Context) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Self(self.0.clone())))
    }
}

impl Operator for Undermined {
    fn snapshot(&mut self, snapshot: &mut Snapshot<'_>) -> Result<()> {
        snapshot.section(0)?.write_all(b"state")?;
        if self.0.exists() {
            std::fs::remove_dir_all(&self.0)?;
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_task_whose_checkpoint_directory_is_deleted_declines_and_takes_the_next() {
    let directory = tempfile::tempdir().unwrap();
    let doomed = directory.path().join("chk-1");
    let (worker, _scratch) = start_with(move |_| Ok(Box::new(Undermined(doomed.clone())))).await;
    let spec = task(json!([{"name": "mine", "op": "scripted"}]), json!([]), json!([]));
    worker.deploy("t", TaskSpec { checkpoint_dir: Some(directory.path().into()), ..spec }).await.unwrap();
    let checkpoint = async |id| {
        let (mut barrier, cursor) = (Vec::new(), worker.tasks.event_cursor());
        netbuf::Event::Barrier(netbuf::Barrier::checkpoint(id, 0, netbuf::Alignment::Aligned)).encode(&mut barrier);
        worker.command("t", Command::Trigger { barrier: hex::encode(barrier) }).await.unwrap();
        worker.events(cursor, None, PATIENCE).await.unwrap().events.remove(0).change
    };
    let first = checkpoint(1).await;
    assert!(matches!(&first, Change::Declined { reason, .. } if reason.contains("deleted")), "{first:?}");
    assert!(matches!(checkpoint(2).await, Change::Snapshot { .. }));
    worker.shutdown().await;
}
