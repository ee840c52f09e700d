import type { Meter } from '@opentelemetry/api';

const SECONDS = {
  unit: 's',
  advice: { explicitBucketBoundaries: [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10] },
};

export type Instruments = ReturnType<typeof instrumentsOf>;

/** The metrics of OpenTelemetry's conventions for messaging, and those that the conventions lack. */
export const instrumentsOf = (meter: Meter) => ({
  sent: meter.createCounter('messaging.client.sent.messages', {
    unit: '{message}',
    description: 'Messages given to a send',
  }),
  consumed: meter.createCounter('messaging.client.consumed.messages', {
    unit: '{message}',
    description: 'Messages given to a handler',
  }),
  sending: meter.createHistogram('messaging.client.operation.duration', {
    ...SECONDS,
    description: 'Time until a send is confirmed',
  }),
  processing: meter.createHistogram('messaging.process.duration', {
    ...SECONDS,
    description: 'Time of one attempt of a handler',
  }),
  retries: meter.createCounter('jmskit.listener.retries', {
    unit: '{message}',
    description: 'Messages given to a handler again after a failed attempt',
  }),
  deadLetters: meter.createCounter('jmskit.dead_letters', {
    unit: '{message}',
    description: 'Messages that were dead-lettered, rejected or discarded',
  }),
  held: meter.createObservableGauge('jmskit.listener.held_messages', {
    unit: '{message}',
    description: 'Messages that the dead-letter queue has not taken yet',
  }),
  circuitOpen: meter.createObservableGauge('jmskit.listener.circuit_open', {
    description: 'Whether the circuit breaker is open (1) or closed (0)',
  }),
  connected: meter.createObservableGauge('jmskit.connection.up', {
    description: 'Whether the client has a connection to the broker (1) or not (0)',
  }),
  connectionLosses: meter.createCounter('jmskit.connection.losses', {
    unit: '{connection}',
    description: 'Connections to the broker that were lost',
  }),
});
