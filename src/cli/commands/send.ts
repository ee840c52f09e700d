import type { Command } from 'commander';
import { OrderedSender } from '../../forwarding/ordered-sender.js';
import { createJms, type Message } from '../../index.js';
import { describeDestination } from '../../message/destination.js';
import { applySendOptions } from '../../message/outgoing.js';
import { abortError } from '../../support/abort.js';
import { noop, reasonOf } from '../../support/errors.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { EXIT, Exit, statusOf } from '../exit.js';
import { destinationOf, rawOption, sendOptionsOf, withMessageFlags, type HeaderFlags } from '../flags.js';
import { pluralize, printMessage, type OutputFlags } from '../format.js';
import { readMessages, type InputFlags } from '../input.js';

type Flags = CommonFlags & InputFlags & HeaderFlags & { readonly topic?: boolean };

export function addSend(program: Command, context: Context): void {
  const command = addCommand(program, 'send', 'send an argument, a file, or JSON Lines from the standard input');
  withMessageFlags(command.argument('<queue>'))
    .option('--lines', 'the file has a message on each line, as one named .jsonl or .ndjson has')
    .option('--messages', 'each line is a whole message, as `receive --json` prints it')
    .action((name: string, body: string | undefined, flags: Flags) => send(context, name, body, flags));
}

async function send(context: Context, name: string, body: string | undefined, flags: Flags): Promise<void> {
  const { terminal, io } = context;
  const destination = destinationOf(name, flags.topic);
  const options = sendOptionsOf(flags);
  await using connection = await context.connect(flags);
  // The sender gets no abort signal, so that an interrupt leaves no doubt about what was sent.
  const sender = new OrderedSender(connection, { timeout: flags.timeout });
  const sent: { count: number; line?: number | undefined } = { count: 0 };
  try {
    for await (const entries of readMessages(body, flags, io)) {
      if (io.interrupted.aborted) throw abortError('Sending', io.interrupted);
      const { ids, failure } = await sender.send(
        entries.map(({ message }) => ({ destination, message: applySendOptions(message, options) })),
      );
      sent.count += ids.length;
      sent.line = entries[ids.length - 1]?.line ?? sent.line;
      if (flags.json)
        await terminal.print(
          ...ids.map((messageId, index) => JSON.stringify({ messageId, line: entries[index]?.line })),
        );
      if (failure) {
        const line = entries[ids.length]?.line;
        const doubt = failure.inDoubt > 1 ? ` The ${failure.inDoubt} messages from there on may have been sent.` : '';
        throw new Exit(statusOf(failure.error), `${line ? `Line ${line}: ` : ''}${reasonOf(failure.error)}${doubt}`);
      }
      terminal.progress(`Sent ${sent.count}…`);
    }
  } catch (error) {
    if (sent.line !== undefined) terminal.note(`Sent ${pluralize(sent.count)}, up to line ${sent.line}.`);
    throw error;
  }
  if (!flags.json) await terminal.print(`Sent ${pluralize(sent.count)} to ${describeDestination(destination)}.`);
}

export function addRequest(program: Command, context: Context): void {
  const command = addCommand(program, 'request', 'send a request, and print its reply');
  withMessageFlags(command.argument('<queue>'))
    .option('--reply-queue <queue>', 'a queue for the reply (default: a temporary one)')
    .addOption(rawOption())
    .action(async (name: string, body: string | undefined, flags: Flags & OutputFlags & { replyQueue?: string }) => {
      const messages: Message[] = [];
      for await (const entries of readMessages(
        body,
        { file: body === undefined && !context.io.stdin.isTTY ? '-' : undefined, ...flags },
        context.io,
      )) {
        if (messages.push(...entries.map(({ message }) => message)) > 1) break;
      }
      const [request] = messages;
      if (request === undefined || messages.length > 1) throw new Exit(EXIT.badInput, 'A request is one message.');
      const logger = { warn: noop, error: noop };
      await using jms = createJms({ ...context.broker(flags), replyQueue: flags.replyQueue, reconnect: false, logger });
      const options = { ...sendOptionsOf(flags), ...context.call(flags) };
      await printMessage(
        context.terminal,
        await jms.template.sendAndReceive(destinationOf(name, flags.topic), request, options),
        flags,
      );
    });
}
