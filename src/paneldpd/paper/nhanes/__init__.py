"""Recurrent events from the US National Health and Nutrition Examination Survey."""
