"""`share`, `join` and `leave`: one profile on several machines."""

from argparse import Namespace

from authctl.cli import payer
from authctl.cli.command import YES, command, flag, subject
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import require_yes, say
from authctl.common.messages.fleet import (
    fleet_join,
    fleet_leave,
    fleet_offer,
    fleet_plan,
    fleet_share,
)
from authctl.connection import call

_REPLACE = flag("--replace", "delete this machine's own secret of that name")
_FORCE = flag("--force", "delete this machine's copy even if the vault cannot be told")


@command("share", "authctl share sso", subject(), YES)
def _share(args: Namespace) -> None:
    name, plan = args.name, call(fleet_plan, name=args.name)
    if not plan["shared"]:
        say(f"The secret of {name} will go to {plan['place']}.")
        say("Anyone who can read that path can use it.")
        if not args.yes:
            require_yes(f"Share {name}?")
    if (done := call_with_consent(fleet_share, args.yes, name=name))["new"]:
        say(f"Shared {name}. On each other machine, run: authctl join {name}")
    elif done["before"]:
        say(f"Changed the shared budget of {name} from {done['before']} to {done['budget']}.")
        say("The other machines follow within a minute.")
    else:
        say(f"{name} is already shared, and its budget stays {done['budget']}.")
    if plan["staying"]:
        say(f"Headers and parameters are not shared. Set these there: {', '.join(plan['staying'])}")


@command("join", "authctl join sso\nauthctl join work --yes", subject(), YES, _REPLACE)
def _join(args: Namespace) -> None:
    name, offer = args.name, call(fleet_offer, name=args.name, replace=args.replace)
    say(f"{name} is of kind {offer['kind']}. Its secret goes to {' and '.join(offer['origins'])}.")
    if limits := offer["limits"]:
        say(f"It comes with {', '.join(f'{key} = {value}' for key, value in limits.items())}.")
    if not args.yes:
        require_yes(f"Join {name}?")
    call_with_consent(fleet_join, args.yes, name=name, digest=offer["digest"], replace=args.replace)
    say(f"Joined {name}.")
    payer.announce(name)


@command("leave", "authctl leave sso", subject(), YES, _FORCE)
def _leave(args: Namespace) -> None:
    name = args.name
    is_kept = call_with_consent(fleet_leave, args.yes, name=name, force=args.force)["kept"]
    if is_kept and args.force:
        say(f"Left {name}. Its secret stays on this machine, since it may be the only copy.")
    elif is_kept:
        say(f"No other machine uses {name}, so its secret is now on this machine alone.")
        say(f"CI jobs cannot use it until you run: authctl share {name}")
    else:
        say(f"Left {name}. To delete its settings too, run: authctl remove {name}")
    if args.force:
        say(f"If the vault was away, it may still hold {name}, without your unsent changes.")
        say("To end it there, run `authctl logout` on another member, or delete its entry.")
    payer.announce()
