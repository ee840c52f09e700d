import path from 'node:path';
import { createInterface } from 'node:readline';
import { Child } from '../brokers/child.js';
import { installJava } from '../brokers/install.js';
import { JAVA_FLAGS } from '../brokers/java.js';
import { unique } from '../support/clients.js';
import { ports, targetName } from '../support/target.js';

const [client, port] = {
  classic: ['openwire', ports.openwire],
  artemis: ['core', ports.all ?? ports.core],
  rabbitmq: ['rabbit', ports.amqp],
  kafka: ['kafka', ports.plain],
}[targetName.split('-')[0]];

/** Starts the Spring application on the target's broker. `run` takes one command at a time. */
export async function startSpring() {
  const folders = [...(targetName === 'artemis-rest' ? ['artemis-2.19'] : []), 'spring'];
  const installed = await Promise.all(folders.map((folder) => installJava(path.join(import.meta.dirname, folder))));
  const prefix = unique();
  const classPath = installed.join(path.delimiter);
  const properties = Object.entries({ client, port, prefix }).map(([name, value]) => `-D${name}=${value}`);
  const child = new Child({
    command: 'java',
    args: [...JAVA_FLAGS, ...properties, '-cp', classPath, 'Peer'],
    ready: 'READY',
  });
  const waiting = [];
  createInterface({ input: child.process.stdout }).on('line', (line) => {
    if (line.startsWith('ANSWER ')) waiting.shift()(JSON.parse(line.slice(7)));
  });
  await child.ready;
  return {
    queues: { shout: `${prefix}.shout`, orders: `${prefix}.orders` },
    stop: () => child.kill(),
    async run(call, queue, details) {
      child.process.stdin.write(`${JSON.stringify({ call, queue, kind: 'plain', value: 'String x', ...details })}\n`);
      const { result, error } = await new Promise((resolve) => waiting.push(resolve));
      if (error) throw new Error(error);
      return result;
    },
  };
}
