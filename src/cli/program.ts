import { Command, CommanderError } from 'commander';
import { reasonOf } from '../support/errors.js';
import { nodeRequire } from '../support/node-require.js';
import { printable } from '../support/text.js';
import { addBridge } from './commands/bridge.js';
import { addBrowse } from './commands/browse.js';
import { addDlq } from './commands/dlq.js';
import { addDoctor } from './commands/doctor.js';
import { addJobs } from './commands/jobs.js';
import { addOffsets } from './commands/offsets.js';
import { addMove, addPurge, addQueues } from './commands/queues.js';
import { addReceive } from './commands/receive.js';
import { addRequest, addSend } from './commands/send.js';
import { Context } from './context.js';
import { EXIT, EXIT_HELP, withFlagNames, statusOf } from './exit.js';
import { Terminal, type Io } from './terminal.js';

const COMMANDS = [
  addSend,
  addReceive,
  addBrowse,
  addRequest,
  addQueues,
  addPurge,
  addMove,
  addDlq,
  addOffsets,
  addBridge,
  addJobs,
  addDoctor,
];

/** Hides logins in Commander's errors, which quote the bad argument, and that may be a URL with a password. */
const sanitize = (text: string) =>
  text
    .replace(/:\/\/.*@/gs, '://…@')
    .split('\n')
    .map(printable)
    .join('\n');

/** Runs the command line, and resolves with its exit code. */
export async function run(parameters: readonly string[], io: Io): Promise<number> {
  const terminal = new Terminal(io);
  const help: string[] = [];
  const { version } = nodeRequire()('../../package.json') as { version: string };
  const program = new Command('jmskit')
    .description('Send, receive and administer messages on ActiveMQ, Artemis, RabbitMQ, HornetQ and Kafka.')
    .version(version)
    .exitOverride()
    .configureOutput({ writeOut: (text) => help.push(text), writeErr: (text) => io.stderr.write(sanitize(text)) })
    .showHelpAfterError('Add --help for the usage.')
    .addHelpText('after', EXIT_HELP);
  for (const add of COMMANDS) add(program, new Context(io, terminal));
  try {
    await program.parseAsync(parameters, { from: 'user' }).catch((error: unknown) => {
      if (error instanceof CommanderError && error.exitCode === 0) return terminal.raw(help.join(''));
      throw error;
    });
    return EXIT.done;
  } catch (error) {
    if (error instanceof CommanderError) return EXIT.badInput;
    if (!(error instanceof Error) || error.message !== '') terminal.note(`jmskit: ${withFlagNames(reasonOf(error))}`);
    return statusOf(error);
  } finally {
    terminal.end();
  }
}
