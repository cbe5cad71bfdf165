"""The iterated extended Kalman filter of Waite, Orr, Fisher and Hallam, as published."""
