import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import type { TestProject } from 'vitest/node';
import { TARGETS } from '../brokers/catalog.js';
import { sharedServer } from '../brokers/global-setup.js';

const root = path.resolve(import.meta.dirname, '../..');
const npm = (...args) => execFileSync('npm', ['--silent', ...args], { cwd: root, encoding: 'utf8' });

const ONE_TARGET_PER_DRIVER = ['artemis-amqp', 'artemis-stomp', 'rabbitmq', 'hornetq-rest', 'kafka'] as const;

/** Packs the package once for all its tests, and gives them a folder and a URL for each driver. */
export default async function setup(project: TestProject) {
  const isBuiltByCi = process.env.CI === 'true' && existsSync(path.join(root, 'dist'));
  if (!isBuiltByCi) execFileSync('npm', ['run', '--silent', 'build'], { cwd: root, stdio: 'inherit' });
  const scratch = await mkdtemp(path.join(tmpdir(), 'jmskit-package-'));
  const packed = npm('pack', '--ignore-scripts', '--pack-destination', scratch);
  project.provide('scratch', scratch);
  project.provide('tarball', path.join(scratch, packed.trim().split('\n').at(-1)));

  const available = project.getProvidedContext().servers;
  const servers = [];
  const urls = { memory: 'memory://' };
  for (const target of ONE_TARGET_PER_DRIVER.filter((each) => available.includes(TARGETS[each].server))) {
    const server = await sharedServer(TARGETS[target].server);
    servers.push(server);
    urls[target] = server.url(target);
  }
  project.provide('urls', urls);
  return () => Promise.all([...servers.map((server) => server.dispose()), rm(scratch, { recursive: true })]);
}
