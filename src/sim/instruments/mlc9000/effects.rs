//! What a change to one parameter of a loop module does to the others.

use super::module::Module;
use super::places::{ALARM, CONTROL, FLAGS, HEATER, INPUT, OUTPUT, SETPOINT, address, split};

impl Module {
    /// Stores a value that [`Module::allows`].
    pub(super) fn store(&mut self, at: u16, word: u16) {
        let (class, index, parameter) = split(at);
        let (old, new) = (self.get(class, index, parameter), i32::from(word.cast_signed()));
        if old == new {
            return;
        }
        self.words.insert(at, word);
        match (class, parameter) {
            (INPUT, 1) => self.change_input_type(index),
            (INPUT, 2) => self.change_unit(index),
            (INPUT, 3 | 4) => self.fit_to_scale(index),
            (OUTPUT, 1) => self.change_output_type(index, old >= 2, new >= 2),
            (SETPOINT, _) => self.follow_setpoint(index),
            (CONTROL, 0) => [7, 9, 10]
                .into_iter()
                .for_each(|power| self.reset_if_invalid(CONTROL, index, power, 0)),
            (CONTROL, 2) if old == 0 || new == 0 => self.put(CONTROL, index, 4, if new == 0 { 5999 } else { 300 }),
            // The loop alarm's state is read-only.
            (CONTROL, FLAGS) => self.put(CONTROL, index, FLAGS, new & !1 | old & 1),
            (ALARM, 1) => self.put(ALARM, index, 2, self.default_alarm_value(index)),
            (HEATER, 1 | 2 | 5 | 24) => {
                (0..self.model.loops).for_each(|index| self.change_heater(index, parameter, new))
            }
            _ => {}
        }
    }

    pub(super) fn selected_setpoint(&self, index: u16) -> i32 {
        self.get(SETPOINT, index, if self.get(SETPOINT, index, 2) == 2 { 4 } else { 3 })
    }

    /// With a ramp rate, the plant model moves the actual set point instead.
    pub(super) fn follow_setpoint(&mut self, index: u16) {
        if self.get(SETPOINT, index, 1) == 0 {
            self.put(SETPOINT, index, 25, self.selected_setpoint(index));
        }
    }

    fn reset_if_invalid(&mut self, class: u16, index: u16, parameter: u16, default: i32) {
        if self.allows(
            address(class, index, parameter),
            self.get(class, index, parameter) as u16,
        ) == Some(false)
        {
            self.put(class, index, parameter, default);
        }
    }

    fn default_alarm_value(&self, alarm: u16) -> i32 {
        match self.get(ALARM, alarm, 1) {
            0 => self.scale(alarm / 2).1,
            1 => self.scale(alarm / 2).0,
            _ => 5,
        }
    }

    fn change_input_type(&mut self, index: u16) {
        let (bottom, top) = self.sensor_range(index).unwrap_or((0, 1000));
        for (parameter, value) in [(3, top), (4, bottom), (5, 0), (24, top)] {
            self.put(INPUT, index, parameter, value);
        }
        for (parameter, value) in [(2, 100), (3, 100), (4, 300), (5, 75), (6, 0), (7, 25), (8, 5)] {
            self.put(CONTROL, index, parameter, value);
        }
        self.put(
            INPUT,
            index,
            25,
            (self.ovens[usize::from(index)].temperature * self.counts_per_unit(index)).round() as i32,
        );
        self.fit_to_scale(index);
    }

    fn fit_to_scale(&mut self, index: u16) {
        let minimum = self.get(INPUT, index, 4);
        self.reset_if_invalid(INPUT, index, 5, 0);
        for (class, parameter) in [(SETPOINT, 3), (SETPOINT, 4), (CONTROL, 11)] {
            self.reset_if_invalid(class, index, parameter, minimum);
        }
        for alarm in [2 * index, 2 * index + 1] {
            self.reset_if_invalid(ALARM, alarm, 2, self.default_alarm_value(alarm));
        }
        self.follow_setpoint(index);
    }

    fn change_unit(&mut self, index: u16) {
        let Some((lowest, highest)) = self.sensor_range(index) else {
            return;
        };
        let (factor, zero) = if self.get(INPUT, index, 2) == 1 {
            (1.8, 32.0)
        } else {
            (1.0 / 1.8, -32.0 / 1.8)
        };
        let oven = &mut self.ovens[usize::from(index)];
        oven.temperature = oven.temperature * factor + zero;
        let zero = zero * self.counts_per_unit(index);

        let levels = [
            (INPUT, 3),
            (INPUT, 4),
            (INPUT, 25),
            (SETPOINT, 3),
            (SETPOINT, 4),
            (SETPOINT, 25),
            (CONTROL, 11),
        ];
        let mut values = levels
            .map(|(class, parameter)| (class, index, parameter, true))
            .to_vec();
        values.push((INPUT, index, 5, false));
        for alarm in [2 * index, 2 * index + 1] {
            values.push((ALARM, alarm, 2, self.get(ALARM, alarm, 1) < 2));
        }
        for (class, instance, parameter, is_level) in values {
            let scaled = f64::from(self.get(class, instance, parameter)) * factor;
            let value = if is_level {
                ((scaled + zero).round() as i32).clamp(lowest, highest)
            } else {
                scaled.round() as i32
            };
            self.put(class, instance, parameter, value);
        }
    }

    fn change_output_type(&mut self, index: u16, was_linear: bool, is_linear: bool) {
        let usage = self.get(OUTPUT, index, 3);
        if is_linear && !was_linear && usage > 1 {
            self.put(OUTPUT, index, 3, 7);
        } else if was_linear && !is_linear {
            self.put(OUTPUT, index, 4, 8);
            self.reset_if_invalid(OUTPUT, index, 3, 3);
        }
    }

    /// One current transformer serves all loops, so they share its settings.
    fn change_heater(&mut self, index: u16, parameter: u16, value: i32) {
        self.put(HEATER, index, parameter, value);
        if parameter == 1 {
            self.put(HEATER, index, 2, 500);
            self.put(HEATER, index, 24, 0);
        }
        self.reset_if_invalid(HEATER, index, 3, 0);
        self.reset_if_invalid(HEATER, index, 4, self.get(HEATER, index, 2));
    }
}
