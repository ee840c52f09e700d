import { createTestBroker } from 'jmskit/testing';
import { recordingClient } from './clients.js';

/** A client on a test broker of its own, with the lines of its log in `lines`. */
export function clientOnTestBroker(options) {
  const broker = createTestBroker();
  const lines = [];
  const logger = { warn: (line) => lines.push(line), error: (line) => lines.push(line) };
  const jms = recordingClient({ transport: broker, logger, ...options });
  const send = async (destination, payloads, sendOptions) => {
    await Promise.all(payloads.map((payload) => jms.template.convertAndSend(destination, payload, sendOptions)));
    await broker.idle();
  };
  return { broker, jms, lines, send };
}
