//! Merges the watermarks of a task's input channels into one.

use penstock_netbuf::element::Element;

/// Passes on the lowest watermark of the active channels, by the rules of Flink's `StatusWatermarkValve`.
///
/// The output never goes back. An idle channel holds nothing up, and one that wakes up behind the output counts
/// again only once it has caught up. The task is idle while all its channels are.
#[derive(Debug)]
pub(super) struct WatermarkValve {
    channels: Vec<Channel>,
    /// A tournament over the channels that count: node `n` holds the lower of nodes `2n` and `2n + 1`, and the
    /// second half holds the channels. An update costs the logarithm of their number.
    lowest: Vec<Option<i64>>,
    active_channels: usize,
    output: i64,
}

#[derive(Debug, Clone, Copy)]
struct Channel {
    watermark: i64,
    idle: bool,
}

impl WatermarkValve {
    /// A valve over `channels` active channels that have had no watermark yet.
    pub(super) fn new(channels: usize) -> Self {
        Self {
            channels: vec![Channel { watermark: i64::MIN, idle: false }; channels],
            lowest: vec![Some(i64::MIN); 2 * channels],
            active_channels: channels,
            output: i64::MIN,
        }
    }

    /// Takes a channel's watermark, and returns the task's if that has advanced.
    #[must_use]
    pub(super) fn handle_watermark(&mut self, channel: usize, watermark: i64) -> Option<i64> {
        let state = &mut self.channels[channel];
        if state.idle || watermark <= state.watermark {
            return None;
        }
        state.watermark = watermark;
        self.rank(channel);
        self.advance_to(self.lowest[1])
    }

    /// Takes a channel's change of status, and returns the watermark and status to pass on, if any, in order.
    pub(super) fn handle_status(
        &mut self,
        channel: usize,
        idle: bool,
    ) -> impl Iterator<Item = Element<'static>> + use<> {
        let (mut watermark, mut task_changed) = (None, false);
        if self.channels[channel].idle != idle {
            self.channels[channel].idle = idle;
            self.active_channels = if idle { self.active_channels - 1 } else { self.active_channels + 1 };
            task_changed = self.active_channels == usize::from(!idle);
            self.rank(channel);
            // Only a channel that was holding the output back can release it.
            if idle && self.channels[channel].watermark == self.output {
                // With all idle, the highest goes out, so that the result does not depend on who went idle last.
                let highest = || self.channels.iter().map(|channel| channel.watermark).max();
                watermark = self.advance_to(if task_changed { highest() } else { self.lowest[1] });
            }
        }
        watermark.map(Element::Watermark).into_iter().chain(task_changed.then_some(Element::WatermarkStatus { idle }))
    }

    fn rank(&mut self, channel: usize) {
        let Channel { watermark, idle } = self.channels[channel];
        let mut node = self.channels.len() + channel;
        self.lowest[node] = (!idle && watermark >= self.output).then_some(watermark);
        while node > 1 {
            node /= 2;
            self.lowest[node] = self.lowest[2 * node..][..2].iter().flatten().min().copied();
        }
    }

    fn advance_to(&mut self, watermark: Option<i64>) -> Option<i64> {
        self.output = watermark.filter(|&watermark| watermark > self.output)?;
        Some(self.output)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDLE: Element = Element::WatermarkStatus { idle: true };
    const ACTIVE: Element = Element::WatermarkStatus { idle: false };

    fn status(valve: &mut WatermarkValve, channel: usize, idle: bool) -> Vec<Element<'static>> {
        valve.handle_status(channel, idle).collect()
    }

    #[test]
    fn the_output_is_the_minimum_and_never_goes_back() {
        let mut random = fastrand::Rng::with_seed(2);
        for channels in 1..20 {
            let mut valve = WatermarkValve::new(channels);
            let mut highest = vec![i64::MIN; channels];
            for step in 0..500 {
                let (channel, watermark) = (random.usize(..channels), step + random.i64(-50..50));
                let before = valve.output;
                highest[channel] = highest[channel].max(watermark);
                let expected = highest.iter().copied().min().filter(|&lowest| lowest > before);
                assert_eq!(valve.handle_watermark(channel, watermark), expected);
            }
        }
    }

    #[test]
    fn an_idle_channel_holds_nothing_up_and_its_watermarks_are_ignored() {
        let mut valve = WatermarkValve::new(2);
        assert_eq!(valve.handle_watermark(0, 10), None);
        assert_eq!(status(&mut valve, 1, true), [Element::Watermark(10)]);
        assert_eq!(status(&mut valve, 1, true), []);
        assert_eq!(valve.handle_watermark(1, 99), None);
        assert_eq!(valve.handle_watermark(0, 20), Some(20));
    }

    #[test]
    fn a_channel_that_wakes_up_late_counts_once_it_has_caught_up() {
        let mut valve = WatermarkValve::new(2);
        assert_eq!(status(&mut valve, 1, true), []);
        assert_eq!(valve.handle_watermark(0, 10), Some(10));
        assert_eq!(status(&mut valve, 1, false), []);
        assert_eq!(valve.handle_watermark(1, 5), None);
        assert_eq!(valve.handle_watermark(0, 20), Some(20));
        assert_eq!(valve.handle_watermark(1, 25), None);
        assert_eq!(valve.handle_watermark(0, 30), Some(25));
    }

    #[test]
    fn the_last_channel_to_go_idle_flushes_the_highest_watermark() {
        let mut valve = WatermarkValve::new(2);
        assert_eq!(valve.handle_watermark(0, 10), None);
        assert_eq!(valve.handle_watermark(1, 3), Some(3));
        assert_eq!(status(&mut valve, 0, true), []);
        assert_eq!(status(&mut valve, 1, true), [Element::Watermark(10), IDLE]);
        assert_eq!(status(&mut valve, 1, false), [ACTIVE]);
        assert_eq!(status(&mut valve, 0, false), []);
    }
}
