import type { Command } from 'commander';
import { JmsError, type JmsErrorCode } from '../../index.js';
import { causesOf, reasonOf } from '../../support/errors.js';
import { isObject } from '../../support/objects.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { Exit, withFlagNames, statusOf } from '../exit.js';
import { table } from '../format.js';

const ADVICE_BY_SYSTEM_CODE: Readonly<Record<string, string>> = {
  ECONNREFUSED:
    'Nothing listens on that port. The usual ones are 5672 for AMQP and 61613 for STOMP; Artemis takes both on 61616.',
  ENOTFOUND: 'The host name is unknown. Check its spelling, and whether it is known only inside another network.',
  EAI_AGAIN: 'The host name could not be looked up. Check its spelling, and the name server.',
  EHOSTUNREACH: 'There is no route to that host. Check the address and the network.',
};

const ADVICE_BY_CODE: Partial<Record<JmsErrorCode, string>> = {
  INVALID_ARGUMENT: 'No connection was tried. A URL looks like amqp://user:password@host:5672.',
  AUTHENTICATION_FAILED:
    'The broker is there, and refused the login. Percent-encode it in the URL, or set BROKER_USERNAME and BROKER_PASSWORD.',
  TIMEOUT: "Nothing answered. Either the port speaks another protocol than the URL's, or a firewall drops the traffic.",
  NOT_AUTHORIZED: 'The broker is there, and took the login.',
};

function explain(error: unknown): string | undefined {
  const system = causesOf(error).flatMap((cause) =>
    isObject(cause) ? (ADVICE_BY_SYSTEM_CODE[String(cause.code)] ?? []) : [],
  );
  return system[0] ?? (error instanceof JmsError ? ADVICE_BY_CODE[error.code] : undefined);
}

export function addDoctor(program: Command, context: Context): void {
  addCommand(program, 'doctor', 'connect, name the broker and what it can do, and explain a failure').action(
    (flags: CommonFlags) => diagnose(context, { timeout: 10_000, ...flags }),
  );
}

async function diagnose(context: Context, flags: CommonFlags): Promise<void> {
  const startedAt = performance.now();
  await using connection = await context.connect(flags).catch(async (error: unknown) => {
    const cause = error instanceof Exit ? error.cause : error;
    const problem = withFlagNames(reasonOf(error));
    const advice = explain(cause);
    const code = cause instanceof JmsError ? cause.code : undefined;
    await context.report(
      flags,
      { connected: false, code, problem, advice },
      'Not connected.',
      problem,
      ...(advice ? [advice] : []),
    );
    throw new Exit(statusOf(error));
  });
  const { broker, protocol, capabilities } = connection;
  const milliseconds = Math.round(performance.now() - startedAt);

  await using admin = context.admin({ ...flags, clientId: undefined });
  const administration = await admin.listQueues(context.call(flags)).then(
    () => ({ available: true, problem: undefined }),
    (error: unknown) => ({ available: false, problem: withFlagNames(reasonOf(error)) }),
  );
  await context.report(
    flags,
    { connected: true, broker, protocol, milliseconds, administration, capabilities },
    `Connected to ${broker} over ${protocol} in ${milliseconds} ms.`,
    administration.available
      ? 'Administration works.'
      : `Administration does not work. ${administration.problem ?? ''}`,
    '',
    ...table(['FEATURE', 'SUPPORT'], Object.entries(capabilities)),
  );
}
