import type * as Common from '@nestjs/common';
import type * as Core from '@nestjs/core';
import { whenRequireFails } from '../support/optional-peer.js';
import requirePeers from './require-peers.cjs';

const NEST = { feature: 'jmskit/nestjs', install: '@nestjs/common @nestjs/core' };

export const nestCommon = () =>
  requirePeers.common(whenRequireFails({ name: '@nestjs/common', ...NEST })) as typeof Common;

export const nestCore = () => requirePeers.core(whenRequireFails({ name: '@nestjs/core', ...NEST })) as typeof Core;
