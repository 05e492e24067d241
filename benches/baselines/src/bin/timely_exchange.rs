//! Timely dataflow's exchange of 8-byte records over loopback TCP: one worker sends, and the other adds them up.
//!
//! Usage: `timely_exchange PORT PORT SECONDS`. After a second of warm-up it prints the records a second.

use std::cell::Cell;
use std::error::Error;
use std::rc::Rc;
use std::time::{Duration, Instant};

use timely::dataflow::InputHandle;
use timely::dataflow::operators::{Exchange, Input, Inspect, Probe};
use timely::worker::Worker;
use timely::{CommunicationConfig, Config, WorkerConfig};

const EPOCH_RECORDS: u64 = 1 << 16;
/// Timely has no flow control of its own, so the sender keeps within this many epochs of the receiver.
const EPOCHS_AHEAD: u64 = 8;
const WARMUP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Totals {
    records: u64,
    sum: u64,
}

impl Totals {
    fn plus(self, record: u64) -> Self {
        Self { records: self.records + 1, sum: self.sum.wrapping_add(record) }
    }
}

/// Gives what the worker sent or received, and the sender's rate.
fn work(worker: &mut Worker, timed: Duration) -> (Totals, f64) {
    let (mut input, totals) = (InputHandle::new(), Rc::new(Cell::new(Totals::default())));
    let (received, is_sender) = (totals.clone(), worker.index() == 0);
    let probe = worker.dataflow(|scope| {
        let arrived = scope.input_from(&mut input).container::<Vec<u64>>().exchange(|_| 1);
        let add_up = move |batch: &Vec<u64>| received.set(batch.iter().copied().fold(received.get(), Totals::plus));
        arrived.inspect_core(move |event| event.into_iter().for_each(|(_, batch)| add_up(batch))).probe().0
    });
    let mut send_for = |time: Duration| {
        let (began, mut sent) = (Instant::now(), totals.get());
        while began.elapsed() < time {
            for record in sent.records..sent.records + EPOCH_RECORDS {
                input.send(record);
                sent = sent.plus(record);
            }
            let epoch = sent.records / EPOCH_RECORDS;
            input.advance_to(epoch);
            worker.step();
            while probe.less_than(&epoch.saturating_sub(EPOCHS_AHEAD)) {
                worker.step_or_park(None);
            }
        }
        (sent.records - totals.replace(sent).records) as f64 / began.elapsed().as_secs_f64()
    };
    let rate = if is_sender { [WARMUP, timed].map(&mut send_for)[1] } else { 0.0 };
    input.close();
    while !probe.done() {
        worker.step_or_park(None);
    }
    (totals.get(), rate)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [first, second, seconds] = &arguments[..] else {
        return Err("usage: timely_exchange PORT PORT SECONDS".into());
    };
    let timed = Duration::from_secs(seconds.parse()?);
    let [sender, receiver] = [0, 1].map(|process| {
        let addresses = [first, second].map(|port| format!("127.0.0.1:{port}")).into();
        let communication =
            CommunicationConfig::Cluster { threads: 1, process, addresses, report: false, zerocopy: false };
        let config = Config { communication, worker: WorkerConfig::default() };
        std::thread::spawn(move || timely::execute(config, move |worker| work(worker, timed))?.join().remove(0))
    });
    let [sender, receiver] = [sender, receiver].map(|side| side.join().map_err(|_| "a worker panicked"));
    let ((sent, rate), (received, _)) = (sender??, receiver??);
    if sent != received {
        return Err(format!("sent {sent:?}, but received {received:?}").into());
    }
    println!("{rate}");
    Ok(())
}
