import { NonRetryableError, type Destination, type Jms, type MessageListenerContainer } from '../../index.js';
import { hasCode, reasonOf } from '../../support/errors.js';
import { checkValue, is } from '../../support/options.js';
import type { MessageTriggerOptions } from '../api.js';
import type { TriggeredJob } from './triggered-job.js';

/**
 * Launches the job for each message. A duplicate finds its instance running, stopped or completed, and gets the same
 * reply as the original.
 */
export function listenForLaunches<Payload>(
  jms: Jms,
  destination: Destination<unknown, Payload> | string,
  target: TriggeredJob,
  options: MessageTriggerOptions<Payload, unknown>,
): MessageListenerContainer {
  checkValue('The options of launchOnMessage()', options, is.record);
  const { parameters = (payload: Payload) => payload, ...listening } = options;
  checkValue("The option 'parameters' of launchOnMessage()", parameters, is.function);
  return jms.listen(
    destination,
    async (payload: Payload, { message, signal }) => {
      const { id } = await target.launch(parameters(payload, message), ['stopped'], signal).catch((cause: unknown) => {
        throw hasCode(cause, 'VALIDATION_FAILED', 'INVALID_ARGUMENT')
          ? new NonRetryableError(reasonOf(cause), { cause })
          : cause;
      });
      if (id === undefined)
        throw new Error('Another process is launching the same instance, and has not yet recorded it.');
      return { executionId: id };
    },
    { ...listening, acknowledge: 'auto', transacted: false },
  );
}
