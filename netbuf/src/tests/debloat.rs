//! The default policy against a model of a consumer, and what its limits do to a real producer.

use super::*;
use crate::debloat::adaptive::{Adaptive, Sample};
use crate::debloat::{Limits, Load};

const SEGMENT_SIZE: u32 = 32 << 10;
const RECORD: f64 = 109.0;
const PERIOD: Duration = Duration::from_millis(200);

struct Model {
    policy: Adaptive,
    settings: DebloatSettings,
}

impl Model {
    fn new(channels: usize) -> Self {
        Self { policy: Adaptive::new(channels, 1024, SEGMENT_SIZE, 20), settings: DebloatSettings::default() }
    }

    /// One period in which the task is always busy and takes so many records a second from each channel.
    fn period(&mut self, rates: &[f64], backlog: u32) {
        let records = |rate: &f64| rate * PERIOD.as_secs_f64();
        let bytes = rates.iter().map(|rate| (records(rate) * RECORD) as u64).collect();
        let sample = Sample {
            bytes,
            records: rates.iter().map(records).sum::<f64>().round() as u64,
            elapsed: PERIOD,
            busy: PERIOD,
        };
        self.policy.update(&self.settings, &sample, &vec![Load { queued: 1, backlog }; rates.len()]);
    }

    /// The records that can be in flight on a channel from a Penstock producer.
    fn in_flight(&self, channel: usize) -> f64 {
        let Limits { size, window } = self.policy.limits[channel];
        (f64::from(size) / RECORD).ceil() * (f64::from(window) + 1.0)
    }
}

#[test]
fn the_target_holds_from_four_channels_to_a_thousand() {
    for channels in [4, 50, 256, 600, 1000] {
        let mut model = Model::new(channels);
        (0..3).for_each(|_| model.period(&vec![2000.0 / channels as f64; channels], 1));
        let seconds = (0..channels).map(|channel| model.in_flight(channel)).sum::<f64>() / 2000.0;
        assert!((0.4..=1.0).contains(&seconds), "{seconds} s with {channels} channels");
    }
}

#[test]
fn a_slow_input_holds_little_and_one_that_speeds_up_gets_its_share() {
    let mut model = Model::new(2);
    (0..5).for_each(|_| model.period(&[1990.0, 10.0], 1));
    assert!(model.in_flight(1) <= 40.0 && model.in_flight(0) >= 1000.0);
    // Both now have more than the task can take. They take turns, so each gets as much as its buffers hold.
    for _ in 0..5 {
        let share = model.in_flight(1) / (model.in_flight(0) + model.in_flight(1));
        model.period(&[2000.0 * (1.0 - share), 2000.0 * share], 1);
    }
    assert!(model.in_flight(1) > 0.7 * model.in_flight(0));
}

#[test]
fn the_size_climbs_from_the_floor_in_two_periods_however_heavy_the_smoothing() {
    let mut model = Model::new(1);
    model.settings.samples = 1000;
    (0..50).for_each(|_| model.period(&[5.0], 1));
    assert!(model.in_flight(0) <= 4.0);
    (0..2).for_each(|_| model.period(&[1e6], 1));
    assert_eq!(model.policy.limits[0], Limits { size: SEGMENT_SIZE, window: u32::MAX });
}

#[test]
fn a_tenfold_change_is_followed_at_once_and_then_nothing_moves() {
    let mut model = Model::new(1);
    for (rate, periods) in [(2000.0, 2), (200.0, 1), (2000.0, 2)] {
        (0..periods).for_each(|_| model.period(&[rate], 1));
        let settled = model.policy.limits[0];
        assert!((0.6..=0.8).contains(&(model.in_flight(0) / rate)), "{settled:?} at {rate}");
        (0..20).for_each(|_| model.period(&[rate], 1));
        assert_eq!(model.policy.limits[0], settled);
    }
}

#[test]
fn noise_and_a_swinging_backlog_cause_few_announcements() {
    let (mut model, mut random) = (Model::new(1), fastrand::Rng::with_seed(5));
    let mut announcements = 0;
    for period in 0..200 {
        let before = model.policy.limits[0];
        // A Flink producer, whose queue the size alone does not shorten.
        model.period(&[1900.0 + 200.0 * random.f64()], if period % 2 == 0 { 3 } else { 24 });
        announcements += usize::from(model.policy.limits[0] != before);
    }
    let seconds = f64::from(model.policy.limits[0].size) * 25.0 / RECORD / 2000.0;
    assert!(announcements <= 4 && (0.5..=1.0).contains(&seconds), "{announcements} announcements, {seconds} s");
}

#[test]
fn at_the_floor_a_large_record_and_a_fan_out_do_not_block_the_writer() {
    let mut settings = NetworkSettings { segment_size: SEGMENT_SIZE as usize, ..settings(512) };
    settings.debloat.enabled = true;
    let network = start(settings);
    let mut producer = Producer::open(&network, 100);
    // Nobody reads, so a write that waited would never return.
    producer.writer.write(0, &[], &[0; 16 << 10]).unwrap();
    producer.writer.broadcast(&[], &[0; 100]).unwrap();
    assert_eq!((producer.writer.metrics().held.get(), producer.writer.is_available()), (101, false));
}

#[test]
fn turning_it_on_and_off_changes_what_a_running_channel_holds() {
    let network = start(settings(64));
    let mut producer = Producer::open(&network, 1);
    let mut consumer = Consumer::open(&network, network.address(), [(producer.id, 0)]);
    // How many records fit until the producer pauses, once those from before have been read.
    let mut room = |debloat: DebloatSettings| {
        network.set_debloat(debloat);
        let mut written = 0;
        for _ in 0..3 {
            producer.writer.flush();
            while network.stats().in_use > 1 || consumer.inputs.metrics()[0].queued_bytes.get() > 0 {
                if let Input::Records(records) = consumer.inputs.poll().unwrap() {
                    records.for_each(drop);
                }
            }
            written = 0;
            while producer.writer.is_available() {
                producer.writer.write(0, &[], &[0; 96]).unwrap();
                written += 1;
            }
        }
        written
    };
    let off = DebloatSettings::default();
    assert!(room(off) > 80);
    // No consumer takes two records in a nanosecond.
    assert_eq!(room(DebloatSettings { enabled: true, target: Duration::from_nanos(1), starting_size: 1, ..off }), 2);
    assert!(room(off) > 80);
}
