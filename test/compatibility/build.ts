// A build of the package, as a recording script or a test reaches it: through its subpaths and its command.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';

const SUBPATHS = ['', ...'admin amqp10 batch bridge hornetq-rest kafka outbox rabbitmq stomp'.split(' ')];

/** Resolves with the exports of all subpaths in one object, and with `bin`, the file of the command line. */
export async function loadBuild(folder) {
  const { exports, bin } = JSON.parse(readFileSync(path.join(folder, 'package.json'), 'utf8'));
  const build = { bin: path.resolve(folder, bin.jmskit) };
  for (const subpath of SUBPATHS) {
    const file = path.resolve(folder, exports[subpath ? `./${subpath}` : '.'].default);
    Object.assign(build, await import(pathToFileURL(file).href));
  }
  return build;
}
