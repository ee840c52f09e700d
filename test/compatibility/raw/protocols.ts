import * as amqp10 from './amqp10.js';
import * as kafka from './kafka.js';
import * as rabbitmq from './rabbitmq.js';
import * as rest from './rest.js';
import * as stomp from './stomp.js';

/** By the scheme of a target. Each can restore a sample. Kafka's are snapshots, and the others come from a recording proxy. */
export const PROTOCOLS = { amqp10, kafka, rabbitmq, 'hornetq+http': rest, stomp };
