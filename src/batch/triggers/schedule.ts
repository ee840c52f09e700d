import { Cron } from 'croner';
import { invalidArgument, reasonOf } from '../../support/errors.js';
import { InFlight } from '../../support/in-flight.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import type { ScheduleTriggerOptions, Trigger } from '../api.js';
import type { TriggeredJob } from './triggered-job.js';

export function startSchedule(
  pattern: string,
  target: TriggeredJob,
  options: ScheduleTriggerOptions<unknown>,
): Trigger {
  checkValue('A cron pattern', pattern, is.name);
  checkOptions('launchOnSchedule()', options, { parameters: is.function, timeZone: is.name });
  const { parameters = (time: Date) => ({ time: time.toISOString() }), timeZone } = options;
  const cron = parse(pattern, timeZone);
  const launching = new InFlight();

  async function launch(time: Date): Promise<void> {
    try {
      await target.launch(parameters(time), ['stopped', 'failed']);
    } catch (error) {
      target.log.error(
        `The job ${quote(target.name)} could not be launched for ${time.toISOString()}: ${reasonOf(error)}`,
        error,
      );
    }
  }

  // The job gets the scheduled time, because the time at which the callback runs differs between processes.
  let due = cron.nextRun() as Date;
  cron.schedule(() => {
    void launching.track(launch(due));
    due = cron.nextRun() ?? due;
  });
  return {
    stop() {
      cron.stop();
      return launching.idle();
    },
  };
}

function parse(pattern: string, timezone: string | undefined): Cron {
  try {
    const cron = new Cron(pattern, { timezone });
    if (cron.nextRun() === null) throw new Error('It is never due.');
    return cron;
  } catch (error) {
    throw invalidArgument(
      `The schedule ${quote(pattern)}${timezone ? ` in ${quote(timezone)}` : ''} cannot be kept. ${reasonOf(error)}`,
    );
  }
}
