import http from 'node:http';
import axios from 'axios';

/** One request after another, as the REST interface's manual shows it. */
export async function open({ url, keepAlive }) {
  const httpAgent = new http.Agent({ keepAlive: true, noDelay: true });
  // HornetQ's server drops an answer without a body when it is asked to close, so the client hangs up.
  if (!keepAlive) httpAgent.keepSocketAlive = () => false;
  const client = axios.create({ httpAgent, proxy: false, maxRedirects: 0 });
  const base = url.replace('hornetq+', '');
  const link = ({ headers }, relation) =>
    headers[`msg-${relation}`] ?? new RegExp(`<([^>]+)>[^<]*rel="${relation}"`).exec(headers.link)[1];
  const found = new Map();
  const find = (queue) =>
    found.get(queue) ??
    found.set(queue, client.head(`${base}/queues/${keepAlive ? '' : 'jms.queue.'}${queue}`)).get(queue);
  let sent = 0;

  return {
    async send(queue, payload) {
      const template = link(await find(queue), 'create-with-id');
      sent++;
      const target = template.replace(/\{id}|%7Bid%7D/, `${process.pid}-${sent}`);
      await client.post(`${target}?durable=true`, payload);
    },

    async consume(queue, handle) {
      const consumer = await client.post(link(await find(queue), 'pull-consumers'), 'autoAck=false');
      const state = { isStopped: false };
      const loop = async () => {
        for (let next = link(consumer, 'acknowledge-next'); !state.isStopped;) {
          const options = { headers: { 'accept-wait': 1 }, validateStatus: (status) => [200, 503].includes(status) };
          const reply = await client.post(next, '', options);
          if (reply.status === 503) continue;
          await handle(reply.data);
          next = link(await client.post(link(reply, 'acknowledgement'), 'acknowledge=true'), 'acknowledge-next');
        }
      };
      const looping = loop();
      return async () => {
        state.isStopped = true;
        await looping;
        await client.delete(consumer.headers.location);
      };
    },
  };
}
