import { Controller, Get, Injectable, UseGuards, UsePipes, ValidationPipe } from '@nestjs/common';
import type { CanActivate, ExecutionContext } from '@nestjs/common';
import { HealthCheckService } from '@nestjs/terminus';
import { IsString } from 'class-validator';
import { JmsListener, queue, type ListenerContext } from 'jmskit';
import { JmsHealthIndicator, dtoSchema } from 'jmskit/nestjs';

export class Mail {
  @IsString()
  mailId: string;
}

export const receipts = queue('receipts', { schema: dtoSchema(Mail) });

@Injectable()
class ClerkGuard implements CanActivate {
  canActivate(context: ExecutionContext) {
    return context.switchToRpc().getContext<ListenerContext>().message.properties.role === 'clerk';
  }
}

@Controller()
export class BackOffice {
  constructor(
    private readonly health: HealthCheckService,
    private readonly jms: JmsHealthIndicator,
  ) {}

  @UseGuards(ClerkGuard)
  @UsePipes(new ValidationPipe({ transform: true }))
  @JmsListener('mail', { sendTo: receipts })
  display(mail: Mail) {
    return mail;
  }

  @Get('health')
  check() {
    return this.health.check([() => this.jms.isHealthy()]);
  }
}
