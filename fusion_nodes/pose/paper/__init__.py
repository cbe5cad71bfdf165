"""The experiments of Waite, Orr, Fisher and Hallam."""
