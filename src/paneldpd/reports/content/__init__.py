"""What the page of an analysis says, worked out from its fit."""
