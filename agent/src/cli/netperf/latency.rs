//! Times one record there and back at a buffer timeout of 0, beside the same bytes over a bare TCP connection.
//!
//! The bare connection also introduces the two ends to each other: each sends a [`Hello`] first.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use penstock_netbuf::{Exchange, Input, Inputs, Network, PartitionId, PartitionSpec, Signal, Writer};
use serde_json::json;

use super::stack::{self, Stack};
use super::threads::{Threads, wait_until};
use super::{Report, figure, print_line};

const MAX_SIZE: u32 = 1 << 20;
const MAX_ROUNDS: u32 = 10_000_000;
/// The two kinds of trip take turns of this many rounds, so that both see the same machine and link.
const TURN_ROUNDS: u32 = 500;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Where `netperf echo` listens [default: one in this process]
    #[arg(long, value_name = "HOST:PORT")]
    connect: Option<String>,
    /// Bytes of the record
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=MAX_SIZE.into()))]
    size: u32,
    /// Round trips that are timed, after a tenth as many that are not
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u32).range(1..=MAX_ROUNDS.into()))]
    rounds: u32,
}

pub(super) fn run(args: Args, stack: &Stack) -> Report {
    let local_echo = Threads::new();
    let address = match &args.connect {
        Some(target) => stack::resolve(target)?,
        None => {
            let (listener, stack) = (listen(stack)?, stack.clone());
            let address = listener.local_addr()?;
            local_echo.spawn("echo".into(), move || echo(&listener, &stack))?;
            address
        }
    };
    let socket = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
    let warmup = args.rounds / 10;
    let mut link = Link::open(socket, stack, args.size, warmup + args.rounds)?;

    let (mut bare, mut records) = (Vec::new(), Vec::new());
    for turn in turns(link.rounds) {
        for _ in 0..turn {
            bare.push(micros(|| link.send_bare().and_then(|()| link.receive_bare()))?);
        }
        for _ in 0..turn {
            records.push(micros(|| link.send_record().and_then(|()| link.receive_record()))?);
        }
    }
    link.close()?;
    local_echo.join()?;

    let [median, p99] = percentiles(&mut records[warmup as usize..]);
    let [tcp_median, tcp_p99] = percentiles(&mut bare[warmup as usize..]);
    Ok(json!({
        "size": args.size,
        "rounds": args.rounds,
        "median_us": figure(median),
        "p99_us": figure(p99),
        "tcp_median_us": figure(tcp_median),
        "tcp_p99_us": figure(tcp_p99),
    }))
}

pub(super) fn run_echo(stack: &Stack) -> Report {
    let listener = listen(stack)?;
    print_line("listening", json!({"port": listener.local_addr()?.port()}));
    Ok(json!({"count": echo(&listener, stack)?}))
}

fn listen(stack: &Stack) -> Result<TcpListener> {
    let addresses: Vec<_> = stack.ports.clone().map(|port| SocketAddr::new(stack.bind, port)).collect();
    TcpListener::bind(&addresses[..]).with_context(|| format!("cannot listen on {}", addresses[0]))
}

fn echo(listener: &TcpListener, stack: &Stack) -> Result<u32> {
    let mut link = Link::open(listener.accept()?.0, stack, 0, 0)?;
    let rounds = link.rounds;
    for turn in turns(rounds) {
        (0..turn).try_for_each(|_| link.receive_bare().and_then(|()| link.send_bare()))?;
        (0..turn).try_for_each(|_| link.receive_record().and_then(|()| link.send_record()))?;
    }
    link.close()?;
    Ok(rounds)
}

fn turns(rounds: u32) -> impl Iterator<Item = u32> {
    (0..rounds).step_by(TURN_ROUNDS as usize).map(move |done| TURN_ROUNDS.min(rounds - done))
}

fn micros(trip: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    trip()?;
    Ok(start.elapsed().as_secs_f64() * 1e6)
}

/// The median and the 99th percentile, by nearest rank.
fn percentiles(samples: &mut [f64]) -> [f64; 2] {
    samples.sort_by(f64::total_cmp);
    [50, 99].map(|percent| samples[(samples.len() * percent).div_ceil(100) - 1])
}

/// What each end tells the other. The echo leaves `size` and `rounds` at 0.
struct Hello {
    data_port: u16,
    partition: PartitionId,
    size: u32,
    rounds: u32,
}

impl Hello {
    const MAGIC: [u8; 8] = *b"penping1";

    fn exchange(&self, socket: &mut TcpStream) -> Result<Self> {
        fn read<const N: usize>(socket: &mut TcpStream) -> Result<[u8; N]> {
            let mut bytes = [0; N];
            socket.read_exact(&mut bytes).context("the far end is not `netperf latency` or `netperf echo`")?;
            Ok(bytes)
        }
        let (port, size, rounds) = (self.data_port.to_be_bytes(), self.size.to_be_bytes(), self.rounds.to_be_bytes());
        socket.write_all(&[&Self::MAGIC[..], &port, &self.partition.0, &size, &rounds].concat())?;
        ensure!(read(socket)? == Self::MAGIC, "the far end is not `netperf latency` or `netperf echo`");
        let other = Self {
            data_port: u16::from_be_bytes(read(socket)?),
            partition: PartitionId(read(socket)?),
            size: u32::from_be_bytes(read(socket)?),
            rounds: u32::from_be_bytes(read(socket)?),
        };
        ensure!(other.size <= MAX_SIZE, "the far end asks for records of {} bytes", other.size);
        Ok(other)
    }
}

/// One end: the bare connection, and a task with a channel each way.
struct Link {
    socket: TcpStream,
    signal: Signal,
    inputs: Inputs,
    writer: Writer,
    payload: Vec<u8>,
    rounds: u32,
    _network: Network,
}

impl Link {
    fn open(mut socket: TcpStream, stack: &Stack, size: u32, rounds: u32) -> Result<Self> {
        socket.set_nodelay(true)?;
        let kind = Exchange::Pipelined;
        let partition = PartitionSpec { id: PartitionId::random(), kind, subpartitions: 1 };
        // The far end connects back to the address by which it knows this one.
        let bind = socket.local_addr()?.ip();
        // A single port is taken by the echo's listener.
        let ports = if stack.ports.len() == 1 && rounds == 0 { 0..=0 } else { stack.ports.clone() };
        let stack = Stack { bind, ports, ..stack.flushing_every(0) };
        let far_end = socket.peer_addr()?;
        let gate_like = stack::gate(kind, [partition.id], 0..=0, far_end);
        let network = stack.start(&[gate_like], std::slice::from_ref(&partition))?;

        let hello = Hello { data_port: network.address().port(), partition: partition.id, size, rounds };
        let other = hello.exchange(&mut socket)?;
        let gate = stack::gate(kind, [other.partition], 0..=0, SocketAddr::new(far_end.ip(), other.data_port));
        let signal = Signal::new();
        let (inputs, mut writers) = network.open(&signal, vec![gate], vec![partition])?;
        let (payload, rounds) = (vec![0; size.max(other.size) as usize], rounds.max(other.rounds));
        Ok(Self { socket, signal, inputs, writer: writers.remove(0), payload, rounds, _network: network })
    }

    fn send_bare(&mut self) -> Result<()> {
        self.socket.write_all(&self.payload).context("the bare TCP connection failed")
    }

    fn receive_bare(&mut self) -> Result<()> {
        self.socket.read_exact(&mut self.payload).context("the bare TCP connection failed")
    }

    fn send_record(&mut self) -> Result<()> {
        Ok(self.writer.write(0, &[], &self.payload)?)
    }

    fn receive_record(&mut self) -> Result<()> {
        ensure!(self.next_record()?, "the far end stopped early");
        Ok(())
    }

    /// Waits for a record, or returns false at the end of the channel.
    fn next_record(&mut self) -> Result<bool> {
        loop {
            self.signal.clear();
            match self.inputs.poll()? {
                Input::Records(mut records) => match records.next() {
                    Some(record) if record.len() == self.payload.len() => {
                        self.payload.copy_from_slice(record);
                        return Ok(true);
                    }
                    Some(record) => bail!("a record of {} bytes arrived", record.len()),
                    None => {}
                },
                Input::Idle => self.signal.wait(None),
                Input::Finished => return Ok(false),
                Input::Event { .. } | Input::Announced { .. } => {}
            }
        }
    }

    fn close(mut self) -> Result<()> {
        self.writer.finish()?;
        ensure!(!self.next_record()?, "the far end sent a record too many");
        wait_until(&self.signal, &mut self.writer, |writer| writer.is_consumed())
    }
}
