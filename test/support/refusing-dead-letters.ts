import { JmsError, SendError } from 'jmskit';
import { parseBrokerUrl } from '../../src/client/url.js';

/**
 * Client options for `target` whose sends to dead-letter queues fail while `control.refuses(message)` is true, or wait
 * while `control.delay` is an unresolved promise. Each transport's own suite has its broker's real refusals.
 */
export function refusingDeadLetters(target) {
  const { transport, login } = target.url ? parseBrokerUrl(target.url) : { transport: target.transport };
  const control = { refuses: () => true, code: 'NOT_AUTHORIZED', delay: undefined, attempts: 0 };
  const guard = (session) => {
    const send = session.send.bind(session);
    session.send = (destination, message, deadline, sendId) => {
      if (!destination.name.endsWith('.DLQ')) return send(destination, message, deadline, sendId);
      control.attempts++;
      if (control.refuses(message))
        return Promise.reject(new SendError('failed', new JmsError(control.code, 'This user may not send there.')));
      return deadline.race(Promise.resolve(control.delay)).then(() => send(destination, message, deadline, sendId));
    };
    return session;
  };
  const connect = async (options, deadline) => {
    const connection = await transport.connect(options, deadline);
    const openSession = connection.openSession.bind(connection);
    connection.openSession = async (mode) => guard(await openSession(mode));
    return connection;
  };
  return { control, options: { ...login, ...target, url: undefined, transport: { connect } } };
}
