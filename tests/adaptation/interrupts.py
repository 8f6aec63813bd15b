"""Ctrl-C at a chosen point of a run."""

from pyro_is.runs.budget import Budget


def interrupt_after(monkeypatch, evaluations):
    spent = Budget.spent

    def interrupting(self):
        if self.evaluations > evaluations and not self.interrupted:
            raise KeyboardInterrupt
        return spent(self)

    monkeypatch.setattr(Budget, "spent", interrupting)
